//! The claim checks, through the whole verifier, with a set clock and no network.

use std::path::Path;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde_json::{Value, json};

use self::Outcome::{Expired, Invalid, Valid};
use super::key_cache::KeyCache;
use super::*;
use crate::config::Config;
use crate::model::List;

const NOW: i64 = 1_800_000_000;
const ISSUER: &str = "https://a.test";
const PEER: &str = "https://r1.test";
const WLCG_ANY: &str = WILDCARD_AUDIENCES[0];
const AARC: &str = "urn:geant:example.org:group:escape";

#[derive(Debug, PartialEq)]
enum Outcome {
    Valid,
    Invalid,
    Expired,
}

/// A verifier of one issuer and one peer, which publish the same key.
struct Fixture {
    verifier: Verifier,
    clock: Clock,
    /// The claims of a valid token.
    usual: Value,
}

fn key() -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[1; 32]).unwrap()
}

fn changed(mut object: Value, changes: &Value) -> Value {
    object.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    object
}

impl Fixture {
    /// `settings` are more lines for the issuer's entry.
    async fn new(settings: &str) -> Self {
        let text = format!(
            r#"federation.issuer = "https://r2.test"
            federation.peers = [{{ name = "r1", issuer = "{PEER}", vouches_for = ["{ISSUER}"] }}]
            [[issuers]]
            issuer = "{ISSUER}"
            audiences = ["reana", "second"]
            {settings}"#
        );
        let config = Config::parse(&text, Path::new(""), &[]).unwrap().decision;
        let clock = Clock::at(NOW);
        let mut verifier = Verifier::start([].iter(), 1 << 20, &clock, None).unwrap();
        for issuer in config.issuers.iter().chain(config.peers().map(|peer| &peer.incoming)) {
            let day = Duration::from_secs(86_400);
            let keys = KeyCache::start(day, day, clock.clone(), || async {
                let x = BASE64.encode(key().public_key());
                let jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": x});
                KeySet::parse(json!({"keys": [jwk]}).to_string().as_bytes())
            });
            keys.first_attempt().await;
            let endpoints = Arc::new(Endpoints::new(&issuer.name, &issuer.provider).unwrap());
            let provider = Arc::new(Provider { keys, endpoints });
            verifier.issuers.push(Arc::new(Issuer::new(issuer, provider, clock.clone())));
        }
        let usual = json!({
            "iss": ISSUER, "sub": "s", "aud": "reana", "client_id": "cli", "scope": "openid",
            "iat": NOW, "exp": NOW + 3600,
        });
        Self { verifier, clock, usual }
    }

    /// With tokens laid out as that profile's provider does.
    async fn of_profile(profile: &str) -> Self {
        let this = Self::new(&format!("profile = '{profile}'")).await;
        let layout = match profile {
            "indigo" => json!({"scope": null}),
            "wlcg" => json!({"wlcg.ver": "1.0"}),
            "keycloak" => json!({"typ": "Bearer", "azp": "cli", "client_id": null}),
            "cern" => json!({"typ": "Bearer", "azp": "reana", "client_id": null}),
            _ => json!({}),
        };
        Self { usual: changed(this.usual, &layout), ..this }
    }

    /// Null leaves a claim out, and `header` changes the header.
    fn token(&self, changes: &Value) -> String {
        let mut claims = changed(self.usual.clone(), changes);
        let members = claims.as_object_mut().unwrap();
        members.retain(|_, value| !value.is_null());
        let header = members.remove("header").unwrap_or(json!({}));
        let header = changed(json!({"alg": "EdDSA", "typ": "JWT"}), &header);
        let signed = [header, claims].map(|part| BASE64.encode(part.to_string())).join(".");
        format!("{signed}.{}", BASE64.encode(key().sign(signed.as_bytes())))
    }

    async fn verify(&self, changes: &Value) -> Result<Arc<VerifiedToken>, Error> {
        let token = self.token(changes);
        self.verifier.verify(&token, Digest::of(&token), "").await
    }

    async fn expect(&self, outcome: Outcome, cases: Value) {
        for changes in claims::items(&cases) {
            let found = match self.verify(changes).await {
                Ok(_) => Valid,
                Err(Error::Invalid(_)) => Invalid,
                Err(Error::Expired) => Expired,
                Err(other) => panic!("{other:?}: {changes}"),
            };
            assert_eq!(found, outcome, "{changes} in {}", self.usual);
        }
    }
}

fn sorted(list: &List) -> Vec<String> {
    let mut names = Vec::from_iter(list.iter().flat_map(|names| names.iter()).map(String::from));
    names.sort_unstable();
    names
}

#[tokio::test]
async fn the_audience_must_be_a_listed_one() {
    let fixture = Fixture::new("").await;
    fixture.expect(Valid, json!([{"aud": ["other", "reana"]}, {"aud": "second"}])).await;
    let others =
        json!(["other", "REANA", "reana-test", "other reana", null, [], 5, WLCG_ANY, "ANY"]);
    for audience in claims::items(&others) {
        fixture.expect(Invalid, json!({"aud": audience})).await;
    }
}

#[tokio::test]
async fn a_missing_or_wildcard_audience_can_be_allowed_for_listed_clients() {
    let lax = "clients = ['cli']\nallow_missing_audience = true\nallow_wildcard_audience = true";
    let fixture = Fixture::new(lax).await;
    for audience in [None, Some(WLCG_ANY), Some("ANY")] {
        fixture.expect(Valid, json!({"aud": audience})).await;
        fixture.expect(Invalid, json!({"aud": audience, "client_id": "other"})).await;
    }
    fixture.expect(Invalid, json!([{"aud": "other"}, {"aud": 5}])).await;
}

#[tokio::test]
async fn issuer_and_subject_must_be_strings() {
    let cases = json!([{"iss": null}, {"iss": 5}, {"sub": null}, {"sub": ""}, {"sub": 5}]);
    Fixture::new("").await.expect(Invalid, cases).await;
}

#[tokio::test]
async fn a_lifetime_holds_to_the_second_with_its_leeway() {
    let fixture = Fixture::new("").await;
    let valid = json!([
        {"exp": NOW as f64 + 60.5}, {"exp": NOW - 29}, {"nbf": NOW as f64 - 60.5},
        {"nbf": NOW + 30}, {"iat": NOW + 30}, {"iat": 1.688117968e9}, {"iat": null},
    ]);
    let invalid = json!([
        {"exp": null}, {"exp": "99999999999"}, {"exp": true},
        {"nbf": NOW + 31}, {"nbf": "99999999999"}, {"nbf": 99999999999_i64}, {"nbf": 1e300},
        {"iat": NOW + 31}, {"iat": 99999999999_i64},
    ]);
    let expired = json!([{"exp": NOW - 30}, {"exp": 1}, {"exp": 0}, {"exp": -1}, {"exp": -1e300}]);
    fixture.expect(Valid, valid).await;
    fixture.expect(Invalid, invalid).await;
    fixture.expect(Expired, expired).await;
}

#[tokio::test]
async fn an_expired_token_is_refused_even_when_cached() {
    let fixture = Fixture::new("leeway = '0s'").await;
    let digest = fixture.verify(&json!({})).await.unwrap().digest;
    fixture.clock.advance(3599);
    assert!(fixture.verifier.cached(&digest).unwrap().is_some());
    fixture.clock.advance(1);
    assert_eq!(fixture.verifier.cached(&digest).err(), Some(Error::Expired));
    fixture.expect(Expired, json!({})).await;
}

#[tokio::test]
async fn a_token_that_came_too_early_is_accepted_in_its_time() {
    let fixture = Fixture::new("leeway = '0s'").await;
    fixture.expect(Invalid, json!({"nbf": NOW + 1})).await;
    fixture.clock.advance(1);
    fixture.expect(Valid, json!({"nbf": NOW + 1})).await;
}

#[tokio::test]
async fn an_expired_token_names_its_holder_only_if_all_else_holds_and_is_not_cached() {
    let fixture = Fixture::new("").await;
    let token = fixture.token(&json!({"exp": 1}));
    let found = fixture.verifier.verify_expired(&token, "").await.unwrap();
    assert_eq!((&*found.identity.subject, found.expires_at), ("s", 1));
    assert!(!fixture.verifier.is_cached(&token));
    let unsigned = format!("{}.", token.rsplit_once('.').unwrap().0);
    let others = [json!({"exp": 1, "aud": "other"}), json!({"exp": 1, "typ": "ID"})];
    for token in others.iter().map(|changes| fixture.token(changes)).chain([unsigned]) {
        let refusal = fixture.verifier.verify_expired(&token, "").await.err();
        assert!(matches!(refusal, Some(Error::Invalid(_))), "{refusal:?}");
    }
}

#[tokio::test]
async fn only_listed_clients_are_accepted_whichever_claim_names_them() {
    let mut fixture = Fixture::new("clients = ['cli']").await;
    fixture.usual["client_id"] = Value::Null;
    for claim in claims::CLIENT_CLAIMS {
        fixture.expect(Valid, json!({claim: "cli"})).await;
        fixture.expect(Invalid, json!([{claim: "other"}, {claim: ["cli"]}])).await;
    }
    let unclear =
        json!([{}, {"client_id": "other", "cid": "cli"}, {"cid": "cli", "appid": "other"}]);
    fixture.expect(Invalid, unclear).await;
}

#[tokio::test]
async fn every_profile_takes_access_tokens_and_no_other_kind() {
    for (profile, _) in Profile::NAMES {
        let fixture = Fixture::of_profile(profile).await;
        for typ in claims::items(&json!([null, "", "JWT", "JOSE", "at+jwt", "application/at+jwt"]))
        {
            fixture.expect(Valid, json!({"header": {"typ": typ}})).await;
        }
        let others = json!([
            {"typ": "ID"}, {"at_hash": "x"}, {"c_hash": "x"},
            {"nonce": "x", "scope": null, "client_id": null, "typ": null},
            {"typ": "Refresh"}, {"typ": "Offline"},
            {"events": {"http://schemas.openid.net/event/backchannel-logout": {}}},
            {"header": {"typ": "logout+jwt"}}, {"header": {"typ": "dpop+jwt"}},
            {"header": {"typ": peer::MEDIA_TYPE}},
            {"cnf": {"jkt": "x"}}, {"cnf": {"x5t#S256": "x"}},
        ]);
        fixture.expect(Invalid, others).await;
    }
}

#[tokio::test]
async fn a_profile_knows_its_providers_access_tokens() {
    for (profile, changes, outcome) in [
        ("generic", json!({"scope": null, "client_id": null}), Valid),
        ("generic", json!({"scope": null, "client_id": null, "auth_time": 1}), Invalid),
        ("generic", json!({"scope": null, "client_id": null, "azp": "reana"}), Invalid),
        ("generic", json!({"auth_time": 1, "azp": "reana", "nonce": "x"}), Valid),
        ("indigo", json!({"client_id": null}), Invalid),
        ("wlcg", json!({"wlcg.ver": "1.3"}), Valid),
        ("wlcg", json!([{"wlcg.ver": "2.0"}, {"wlcg.ver": "10.0"}, {"wlcg.ver": null}]), Invalid),
        ("keycloak", json!({"typ": null}), Invalid),
        ("cern", json!({"typ": null}), Invalid),
    ] {
        Fixture::of_profile(profile).await.expect(outcome, changes).await;
    }
}

#[tokio::test]
async fn allowing_id_token_claims_admits_no_declared_id_token() {
    let mut fixture = Fixture::new("allow_id_token_claims = true").await;
    fixture.usual["at_hash"] = json!("x");
    fixture.expect(Valid, json!({})).await;
    fixture.expect(Invalid, json!([{"typ": "ID"}, {"token_use": "id"}, {"aud": "cli"}])).await;
}

#[tokio::test]
async fn a_profile_finds_its_groups() {
    let member = format!("{AARC}:role=member");
    for (profile, changes, groups) in [
        ("generic", json!({"groups": ["a", "/b/c"]}), &["a", "b/c"][..]),
        ("generic", json!({"entitlements": [format!("{AARC}#aai.example.org")]}), &[AARC]),
        ("generic", json!({"eduperson_entitlement": AARC}), &[AARC]),
        (
            "generic",
            json!({"entitlements": [format!("{member}#aai.example.org")]}),
            &[AARC, &member],
        ),
        ("generic", json!({"wlcg.groups": ["/a"]}), &[]),
        ("indigo", json!({"groups": ["escape/x"]}), &["escape/x"]),
        ("indigo", json!({"wlcg.groups": ["/escape/x"]}), &["escape/x"]),
        ("indigo", json!({"entitlements": [AARC]}), &[AARC]),
        ("wlcg", json!({"wlcg.groups": ["/escape", "/escape/x"]}), &["escape", "escape/x"]),
        ("keycloak", json!({"groups": ["/escape"]}), &["escape"]),
    ] {
        let token = Fixture::of_profile(profile).await.verify(&changes).await.unwrap();
        assert_eq!(sorted(&token.attributes.groups), groups, "{profile}: {changes}");
    }
}

#[tokio::test]
async fn a_profile_finds_its_roles_and_not_another_clients() {
    let claims = json!({
        "roles": ["plain"], "cern_roles": ["cern"], "realm_access": {"roles": ["realm"]},
        "resource_access": {"reana": {"roles": ["ours"]}, "other": {"roles": ["theirs"]}},
    });
    for (profile, roles) in [
        ("generic", &["plain"][..]),
        ("indigo", &["plain"]),
        ("keycloak", &["ours", "realm"]),
        ("cern", &["cern", "ours"]),
    ] {
        let token = Fixture::of_profile(profile).await.verify(&claims).await.unwrap();
        assert_eq!(sorted(&token.attributes.roles), roles, "{profile}");
    }
}

#[tokio::test]
async fn a_peer_speaks_only_for_its_issuers_users_in_its_own_name_and_briefly() {
    let user = |format, issuer| json!({"format": format, "iss": issuer, "sub": "user"});
    let usual = json!({
        "header": {"typ": peer::MEDIA_TYPE}, "iss": PEER, "aud": "https://r2.test",
        "act": {"sub": PEER}, "sub_id": user("iss_sub", ISSUER), "iat": NOW, "exp": NOW + 3600,
        "origin": {"iat": 7, "jti": "first"},
    });
    let fixture = Fixture { usual, ..Fixture::new("").await };
    let token = fixture.verify(&json!({})).await.unwrap();
    assert_eq!((&*token.identity.issuer, &*token.identity.subject), (ISSUER, "user"));
    assert_eq!(token.actor(), Some("r1"));
    assert_eq!((token.issued_at, token.token_id.as_deref()), (Some(7), Some("first")));
    let invalid = json!([
        {"header": {"typ": "at+jwt"}}, {"aud": "reana"}, {"exp": NOW + 3601}, {"iat": null},
        {"sub_id": null}, {"sub_id": user("email", ISSUER)}, {"sub_id": user("iss_sub", PEER)},
        {"act": null}, {"act": {"sub": ISSUER}}, {"act": {"sub": PEER, "act": {"sub": PEER}}},
        {"origin": {"iat": "7"}},
    ]);
    fixture.expect(Invalid, invalid).await;
}
