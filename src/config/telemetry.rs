//! The `[log]` and `[tracing]` sections.

use anyhow::Context;
use tracing::Level;
use url::Url;

use super::section::{Section, choice};
use crate::telemetry::{Audit, Log, Tracing};

impl Log {
    pub(super) fn read(section: &mut Section<'_>) -> Self {
        let levels = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];
        let levels = levels.map(|level| (level.as_str(), level));
        let audits = [("all", Audit::All), ("denials", Audit::Denials), ("off", Audit::Off)];
        Self {
            level: section.get("level", choice(&levels)).unwrap_or(Level::INFO),
            json: section.get("format", choice(&[("json", true), ("text", false)])).unwrap_or(true),
            audit: section.get("audit", choice(&audits)).unwrap_or(Audit::All),
        }
    }
}

impl Tracing {
    pub(super) fn read(section: &mut Section<'_>) -> Option<Self> {
        // Spans hold no secret, so plain http will do.
        let url = |text: &str| {
            let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
            let url = url.context("expected an OTLP/HTTP address such as http://collector:4318")?;
            Ok(format!(
                "{}/v1/traces",
                url.as_str().trim_end_matches('/').trim_end_matches("/v1/traces")
            ))
        };
        let sample = section.get("sample", |text| {
            let share = text.trim().parse().ok().filter(|share| (0.0..=1.0).contains(share));
            share.context("expected a number from 0 to 1")
        });
        let endpoint = section.get("endpoint", url);
        let endpoint = endpoint.or_else(|| section.variable("OTEL_EXPORTER_OTLP_ENDPOINT", url))?;
        Some(Self { endpoint, sample: sample.unwrap_or(0.01) })
    }
}
