//! Every metric. Label values come from the code or the configuration, never from a request.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, TextEncoder,
};

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

const SECONDS: [f64; 13] =
    [1e-5, 2.5e-5, 1e-4, 2.5e-4, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0];

pub struct Metrics {
    registry: Registry,
    pub decisions: IntCounterVec,
    pub decision_duration: Histogram,
    pub token_cache: CacheRequests,
    pub userinfo_cache: CacheRequests,
    pub identity_cache: CacheRequests,
    cache_bytes: IntGaugeVec,
    cache_entries: IntGaugeVec,
    pub signature_checks: IntCounter,
    pub issuer_requests: IntCounterVec,
    pub issuer_up: IntGaugeVec,
    pub issuer_keys: IntGaugeVec,
    pub issuer_keys_age: IntGaugeVec,
    pub store_operations: IntCounterVec,
    pub store_duration: HistogramVec,
    pub store_up: IntGauge,
    pub users_provisioned: IntCounter,
    pub users: IntGaugeVec,
    pub log_lines_dropped: IntCounterVec,
    pub config_reloads: IntCounterVec,
    pub config_valid: IntGauge,
    pub config_restart_needed: IntGauge,
    pub shadow_mode: IntGauge,
    pub peer_requests: IntCounterVec,
    pub peer_tokens_minted: IntCounterVec,
    pub legacy_users: IntGaugeVec,
    pub web_sign_ins: IntCounterVec,
    pub web_renewals: IntCounterVec,
    pub web_logins_ended: IntCounterVec,
    pub web_login_cache: CacheRequests,
    pub personal_token_cache: CacheRequests,
}

pub struct CacheRequests {
    pub hit: IntCounter,
    pub miss: IntCounter,
}

impl Metrics {
    fn new() -> Self {
        let new = Builder(Registry::new());
        #[cfg(target_os = "linux")]
        let _ =
            new.0.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()));
        new.gauges("build_info", "The running version.", &["version"])
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        let cache_requests =
            new.counters("cache_requests_total", "Cache reads.", &["cache", "result"]);
        let cache = |name| CacheRequests {
            hit: cache_requests.with_label_values(&[name, "hit"]),
            miss: cache_requests.with_label_values(&[name, "miss"]),
        };
        Self {
            decisions: new.counters(
                "decisions_total",
                "Decisions.",
                &["verdict", "reason", "auth"],
            ),
            decision_duration: new
                .histograms("decision_duration_seconds", "Time per decision.", &[])
                .with_label_values::<&str>(&[]),
            token_cache: cache("tokens"),
            userinfo_cache: cache("userinfo"),
            identity_cache: cache("identities"),
            cache_bytes: new.gauges("cache_bytes", "Estimated size of a cache.", &["cache"]),
            cache_entries: new.gauges("cache_entries", "Entries in a cache.", &["cache"]),
            signature_checks: new.counter("signature_checks_total", "Signatures checked."),
            issuer_requests: new.counters(
                "issuer_requests_total",
                "Calls to issuers.",
                &["issuer", "endpoint", "result"],
            ),
            issuer_up: new.gauges("issuer_up", "Whether the last key fetch worked.", &["issuer"]),
            issuer_keys: new.gauges("issuer_keys", "Usable keys of an issuer.", &["issuer"]),
            issuer_keys_age: new.gauges(
                "issuer_keys_age_seconds",
                "Time since the keys were fetched.",
                &["issuer"],
            ),
            store_operations: new.counters(
                "store_operations_total",
                "Database transactions.",
                &["operation", "result"],
            ),
            store_duration: new.histograms(
                "store_operation_duration_seconds",
                "Time per database transaction.",
                &["operation"],
            ),
            store_up: new.gauge("store_up", "Whether the database answered the last poll."),
            users_provisioned: new.counter("users_provisioned_total", "Users made at first sight."),
            users: new.gauges("users", "Users, by whether they have an identity.", &["mapped"]),
            legacy_users: new.gauges(
                "legacy_users",
                "Users of legacy tokens in 30 days.",
                &["auth"],
            ),
            web_sign_ins: new.counters("web_sign_ins_total", "Browsers' sign-ins.", &["result"]),
            web_renewals: new.counters(
                "web_renewals_total",
                "Renewals of web logins.",
                &["result"],
            ),
            web_logins_ended: new.counters(
                "web_logins_ended_total",
                "Web logins ended.",
                &["reason"],
            ),
            web_login_cache: cache("web_logins"),
            personal_token_cache: cache("personal_tokens"),
            peer_requests: new.counters(
                "peer_requests_total",
                "Requests from and to peers.",
                &["peer", "direction", "verdict"],
            ),
            peer_tokens_minted: new.counters(
                "peer_tokens_minted_total",
                "Peer tokens signed.",
                &["peer"],
            ),
            log_lines_dropped: new.counters(
                "log_lines_dropped_total",
                "Lines that a slow reader cost.",
                &["log"],
            ),
            config_reloads: new.counters("config_reloads_total", "Reloads.", &["result"]),
            config_valid: new
                .gauge("config_last_reload_successful", "Whether the files are in force."),
            config_restart_needed: new
                .gauge("config_restart_needed", "Whether a change awaits a restart."),
            shadow_mode: new.gauge("shadow_mode", "Whether refusals are only recorded."),
            registry: new.0,
        }
    }

    pub fn measure_cache(&self, name: &str, (entries, bytes): (usize, u64)) {
        self.cache_bytes.with_label_values(&[name]).set(bytes as i64);
        self.cache_entries.with_label_values(&[name]).set(entries as i64);
    }

    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

pub fn result_label(ok: bool) -> &'static str {
    if ok { "ok" } else { "error" }
}

struct Builder(Registry);

impl Builder {
    fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.add(IntCounter::with_opts(options(name, help)))
    }

    fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.add(IntCounterVec::new(options(name, help), labels))
    }

    fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.add(IntGauge::with_opts(options(name, help)))
    }

    fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
        self.add(IntGaugeVec::new(options(name, help), labels))
    }

    fn histograms(&self, name: &str, help: &str, labels: &[&str]) -> HistogramVec {
        let options = HistogramOpts::from(options(name, help)).buckets(SECONDS.into());
        self.add(HistogramVec::new(options, labels))
    }

    fn add<M: Collector + Clone + 'static>(&self, metric: prometheus::Result<M>) -> M {
        let metric = metric.expect("metric names are valid");
        self.0.register(Box::new(metric.clone())).expect("metric names are distinct");
        metric
    }
}

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("reana_authz")
}
