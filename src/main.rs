fn main() -> std::process::ExitCode {
    reana_authz::run()
}
