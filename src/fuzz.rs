//! What must hold for any input to the parsers that are our own.
//!
//! The targets in `fuzz/` search for input that breaks it. The tests here try seeded input.

use std::path::Path;
use std::sync::LazyLock;

use crate::config::Config;
pub use crate::decision::fuzz::{cookies, credentials, path, query};
use crate::import::csv;
use crate::model::UserId;
use crate::store::Mapping;
pub use crate::token::fuzz::claims;
use crate::util::text;

pub(crate) static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let text = r#"
        cookie.name = "jwt"
        routes = [{ path = "/api/secrets/**", access = "deny" }]
        issuers = [
            { issuer = "https://a.test", audiences = ["reana"] },
            { issuer = "https://b.test", audiences = ["reana"], profile = "wlcg", clients = ["cli"] },
            { issuer = "https://c.test", audiences = ["reana"], profile = "keycloak" },
        ]
        federation.issuer = "https://r2.test"
        federation.peers = [{ name = "r1", issuer = "https://r1.test", vouches_for = ["https://a.test"] }]
    "#;
    Config::parse(text, Path::new(""), &[]).expect("the configuration is valid")
});

/// Any file is read or refused, and any mapping comes back from an export as it was.
pub fn csv(data: &[u8]) {
    let Ok(text) = text::decode(data) else { return };
    let Ok(listed) = csv::read(&text, |_| true) else { return };
    let mapping = |person: &crate::import::Listed| Mapping {
        user_id: UserId(uuid::Uuid::max()),
        email: person.shown_emails(),
        issuer: "https://a.test".into(),
        subject: person.subject.to_string(),
        source: String::new(),
        service_account: false,
        self_service_at: None,
    };
    let (mappings, mut exported) = (Vec::from_iter(listed.iter().map(mapping)), Vec::new());
    csv::write(&mappings, &mut exported).expect("memory takes any write");
    let again = text::decode(&exported).and_then(|text| csv::read(&text, |_| true));
    let again = again.expect("an export can be imported");
    let pairs = |people: &[crate::import::Listed]| {
        Vec::from_iter(people.iter().map(|person| (person.subject.clone(), person.shown_emails())))
    };
    assert_eq!(pairs(&again), pairs(&listed));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    /// Tries `check` on `start` followed by random words from the fuzzer's dictionary.
    fn holds(start: &str, check: fn(&[u8])) {
        let words = include_str!("fuzz.dict").lines().filter(|line| line.starts_with('"'));
        let word =
            |line: &str| serde_json::from_str::<String>(&line.replace(r"\x", r"\u00")).unwrap();
        let words =
            prop::collection::vec(prop::sample::select(Vec::from_iter(words.map(word))), 0..10);
        let config = Config {
            cases: 2000,
            rng_seed: RngSeed::Fixed(7),
            failure_persistence: None,
            ..Config::default()
        };
        let run = |words: Vec<String>| {
            check(format!("{start}{}", words.concat()).as_bytes());
            Ok(())
        };
        TestRunner::new(config).run(&words, run).unwrap();
    }

    #[test]
    fn a_credential_is_one_that_was_sent() {
        holds("Bearer ", super::credentials);
    }

    #[test]
    fn no_token_stays_in_a_query() {
        holds("", super::query);
    }

    #[test]
    fn no_session_stays_in_a_cookie() {
        holds("", super::cookies);
    }

    #[test]
    fn no_path_gets_round_its_rule() {
        holds("/", super::path);
    }

    #[test]
    fn claims_pass_only_with_audience_subject_and_expiry() {
        holds(r#"{"scope":"x","aud":"reana","sub":"s","#, super::claims);
    }

    #[test]
    fn an_export_is_imported_as_it_was() {
        holds("email,sub\na@example.org,", super::csv);
        for subject in
            [r#""""""a""""""#, r#" " a ""#, "x;=1;@y", "x;'=1", "' x", "' ' =1", "=a;\t-b"]
        {
            super::csv(format!("email,sub\na@example.org,{subject}").as_bytes());
        }
    }
}
