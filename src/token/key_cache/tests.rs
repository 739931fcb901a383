use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde_json::json;
use tokio::time::sleep;

use super::*;

const DAY: Duration = Duration::from_secs(86_400);

/// An issuer that publishes one key, given as its id and its seed, or is down.
#[derive(Default)]
struct Issuer {
    key: Mutex<Option<(&'static str, u8)>>,
    fetches: AtomicUsize,
}

fn pair(seed: u8) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap()
}

async fn started(key: Option<(&'static str, u8)>) -> (Arc<Issuer>, KeyCache) {
    let issuer = Arc::new(Issuer { key: Mutex::new(key), ..Issuer::default() });
    let source = issuer.clone();
    let cache = KeyCache::start(Duration::from_secs(300), 2 * DAY, Clock::SYSTEM, move || {
        source.fetches.fetch_add(1, Relaxed);
        let key = *lock(&source.key);
        async move {
            sleep(Duration::from_millis(100)).await;
            let (kid, seed) = key.ok_or_else(|| anyhow::anyhow!("down"))?;
            let x = BASE64.encode(pair(seed).public_key());
            let set = json!({ "keys": [{ "kty": "OKP", "crv": "Ed25519", "kid": kid, "x": x }] });
            KeySet::parse(set.to_string().as_bytes())
        }
    });
    cache.first_attempt().await;
    (issuer, cache)
}

async fn status(cache: &KeyCache, kid: &str, seed: u8) -> u16 {
    let parts = [json!({ "alg": "EdDSA", "kid": kid }), json!({})];
    let signed = parts.map(|part| BASE64.encode(part.to_string())).join(".");
    let token = format!("{signed}.{}", BASE64.encode(pair(seed).sign(signed.as_bytes())));
    cache
        .verify(&Jwt::parse(&token).unwrap())
        .await
        .map_or_else(|r| if r.is_temporary() { 503 } else { 401 }, |_| 200)
}

#[tokio::test(start_paused = true)]
async fn a_rotation_costs_one_fetch_for_all_who_wait() {
    let (issuer, cache) = started(Some(("old", 1))).await;
    *lock(&issuer.key) = Some(("new", 2));
    assert_eq!(tokio::join!(status(&cache, "new", 2), status(&cache, "new", 2)), (200, 200));
    assert_eq!(issuer.fetches.load(Relaxed), 2);
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_unknown_ids_costs_one_fetch_in_ten_seconds() {
    let (issuer, cache) = started(Some(("old", 1))).await;
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(59) {
        assert_ne!(status(&cache, &format!("{:?}", began.elapsed()), 9).await, 200);
        sleep(Duration::from_millis(250)).await;
    }
    assert_eq!(issuer.fetches.load(Relaxed), 1 + 6);
}

#[tokio::test(start_paused = true)]
async fn a_rotation_during_a_flood_is_told_to_retry_and_not_to_log_in() {
    let (issuer, cache) = started(Some(("old", 1))).await;
    assert_eq!(status(&cache, "forged", 9).await, 401);
    *lock(&issuer.key) = Some(("new", 2));
    assert_eq!(status(&cache, "new", 2).await, 503);
    sleep(COOLDOWN).await;
    assert_eq!(status(&cache, "new", 2).await, 200);
}

#[tokio::test(start_paused = true)]
async fn a_new_key_under_the_old_id_is_picked_up() {
    let (issuer, cache) = started(Some(("rsa1", 1))).await;
    sleep(COOLDOWN).await;
    *lock(&issuer.key) = Some(("rsa1", 2));
    assert_eq!(status(&cache, "rsa1", 2).await, 200);
    assert_eq!(status(&cache, "rsa1", 1).await, 401);
    assert_eq!(issuer.fetches.load(Relaxed), 2);
}

#[tokio::test(start_paused = true)]
async fn keys_serve_through_an_outage_for_two_days_and_recover_after_it() {
    let (issuer, cache) = started(Some(("old", 1))).await;
    *lock(&issuer.key) = None;
    sleep(2 * DAY - Duration::from_secs(1)).await;
    assert_eq!(status(&cache, "old", 1).await, 200);
    sleep(Duration::from_secs(2)).await;
    assert_eq!(status(&cache, "old", 1).await, 503);
    assert!(issuer.fetches.load(Relaxed) < 2 * 86_400 / 29);
    *lock(&issuer.key) = Some(("old", 1));
    sleep(LONGEST_BACKOFF + Duration::from_secs(1)).await;
    assert_eq!(status(&cache, "old", 1).await, 200);
}

#[tokio::test(start_paused = true)]
async fn only_so_many_wait_for_a_fetch() {
    let (issuer, cache) = started(Some(("old", 1))).await;
    *lock(&issuer.key) = Some(("new", 2));
    let (cache, mut requests) = (Arc::new(cache), tokio::task::JoinSet::new());
    for _ in 0..WAITERS + 3 {
        let cache = cache.clone();
        requests.spawn(async move { status(&cache, "new", 2).await });
    }
    let statuses = requests.join_all().await;
    assert_eq!(statuses[..4], [503, 503, 503, 200]);
}
