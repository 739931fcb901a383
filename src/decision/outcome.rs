//! A finished decision, and its record.

use std::time::Instant;

use super::{Facts, Permit, Refusal, Settings};
use crate::model::{Auth, Request};
use crate::telemetry::{self, Outcome};

pub struct Decision {
    /// What the proxy is told.
    pub verdict: Result<Permit, Refusal>,
    pub facts: Facts,
    /// In shadow mode: what the verdict would have been.
    unenforced: Option<Result<&'static str, Refusal>>,
}

impl Decision {
    pub(super) fn enforced(verdict: Result<Permit, Refusal>, facts: Facts) -> Self {
        Self { verdict, facts, unenforced: None }
    }

    pub(super) fn shadowed(verdict: Result<Permit, Refusal>, permit: Permit, facts: Facts) -> Self {
        Self { verdict: Ok(permit), facts, unenforced: Some(verdict.map(|permit| permit.reason)) }
    }

    pub fn refused(refusal: Refusal) -> Self {
        Self::enforced(Err(refusal), Facts::default())
    }

    /// For a proxy that cannot do what the permit asks.
    pub fn overrule(&mut self, refusal: Refusal) {
        (self.verdict, self.unenforced) = (Err(refusal), None);
    }

    pub fn is_shadowed(&self) -> bool {
        self.unenforced.is_some()
    }

    /// The reason for an allow, or the refusal, whether or not it is enforced.
    pub fn outcome(&self) -> Result<&'static str, &Refusal> {
        match &self.unenforced {
            Some(verdict) => verdict.as_ref().copied(),
            None => self.verdict.as_ref().map(|permit| permit.reason),
        }
    }

    pub fn reason(&self) -> &'static str {
        self.outcome().unwrap_or_else(|refusal| refusal.code.name())
    }

    pub fn record(&self, request: &Request<'_>, settings: &Settings, began: Instant) {
        let mut outcome = self.facts.outcome(request, self.outcome(), began);
        if self.is_shadowed() && outcome.denial.is_some() {
            outcome.verdict = "would_deny";
        }
        telemetry::record(&outcome, settings.audit);
    }
}

impl Facts {
    /// `result` is the reason for an allow, or the refusal.
    pub fn outcome<'a>(
        &'a self,
        request: &'a Request<'a>,
        result: Result<&'static str, &'a Refusal>,
        began: Instant,
    ) -> Outcome<'a> {
        Outcome {
            request,
            verdict: if result.is_ok() { "allow" } else { "deny" },
            reason: result.unwrap_or_else(|refusal| refusal.code.name()),
            denial: result.err().map(|refusal| (refusal.code.status(), &*refusal.message)),
            auth: self.auth.map_or("none", Auth::name),
            user_id: self.user_id,
            identity: self.token.as_ref().map(|token| &token.identity),
            actor: self.token.as_ref().and_then(|token| token.actor()),
            destination: self.destination.as_deref(),
            took: began.elapsed(),
        }
    }
}
