#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| reana_authz::fuzz::check(data));
