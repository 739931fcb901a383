//! The same tool with the service's allocator, for the tuned floor.

#[path = "main.rs"]
mod tool;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> anyhow::Result<()> {
    tool::main()
}
