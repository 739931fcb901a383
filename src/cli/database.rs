//! How the commands open the store, and who they act as there.

use crate::config::Config;
use crate::store::Store;

pub async fn open_store(config: &Config) -> anyhow::Result<Store> {
    let store = Store::new(&config.store, Store::COMMAND_TIMEOUT)?;
    store.inspect().await?;
    store.migrate().await?;
    Ok(store)
}

/// For a command that writes nothing: it applies no migration, and creates no file.
pub async fn read_store(config: &Config) -> anyhow::Result<Store> {
    let store = Store::or_scratch(&config.store, Store::COMMAND_TIMEOUT).await?;
    store.inspect().await?;
    store.read_as_if_migrated().await?;
    Ok(store)
}

/// Who makes a change, for the audit record.
pub fn actor() -> String {
    let user =
        ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(|name| std::env::var(name).ok());
    user.map_or("cli".into(), |user| format!("cli:{user}"))
}
