//! Which rule governs a request: the operator's routes, then REANA's built-in table.

use uuid::Uuid;

use super::{Code, Refusal, cookies, explain, path};
use super::{Settings, UpstreamMode};
use crate::model::{Request, Requirement};
use crate::reana::pattern::{Pattern, matches};
use crate::reana::routes::{self as builtin, Access, Class, SignIn};
use crate::web_login;

/// One `[[routes]]` entry.
#[derive(Debug)]
pub struct Route {
    pub hosts: Option<Vec<String>>,
    pub methods: Option<Vec<String>>,
    pub path: Pattern,
    pub access: Access,
    pub require: Requirement,
    pub admits_peers: bool,
}

/// What a request must satisfy, over all the readings of its path.
pub struct Rule<'a> {
    pub public: bool,
    pub admits_peers: bool,
    pub requirements: Vec<&'a Requirement>,
    /// Every reading leads to REANA's API, which alone may get a token.
    pub api: bool,
    /// Every reading leads to REANA's server, and none to the UI or a notebook.
    pub server: bool,
    /// In every reading, REANA's server would judge a credential that is left to it.
    pub upstream_authenticates: bool,
    /// Every reading is of this class in the built-in table.
    pub class: Option<Class>,
    /// The guarded notebooks and dashboards that some reading may reach, by their workflows.
    pub workflows: Vec<Uuid>,
}

impl<'a> Rule<'a> {
    /// For a request that ends at one of our own endpoints.
    pub(super) const OWN: Self = Self {
        public: false,
        admits_peers: true,
        requirements: Vec::new(),
        api: true,
        server: true,
        upstream_authenticates: false,
        class: Some(Class::Own),
        workflows: Vec::new(),
    };

    pub fn of(request: &Request<'_>, settings: &'a Settings) -> Result<Self, Refusal> {
        // No client sends a fragment, and servers disagree on whether the query ends there.
        if request.target.contains('#') {
            return Err(Code::InvalidRequest.because("The address has a #. Write it as %23."));
        }
        let mut rule = Self {
            public: true,
            admits_peers: true,
            requirements: Vec::new(),
            api: true,
            server: true,
            upstream_authenticates: true,
            class: None,
            workflows: Vec::new(),
        };
        let invenio = settings.legacy.pass_sessions;
        let jwt_cookie = settings.upstream == UpstreamMode::Bearer;
        let our_button = settings.web_login.is_some();
        let is_ours = |web_login: &web_login::Settings| {
            !invenio && !jwt_cookie
                || cookies::only_value(request, web_login.login_cookie()) != Ok(None)
        };
        let our_sign_out = request.is("POST") && settings.web_login.as_ref().is_some_and(is_ours);
        let sign_in = SignIn { invenio, jwt_cookie, our_button, our_sign_out };
        for (n, reading) in path::readings(request.path())?.iter().enumerate() {
            let class = builtin::classify(reading, request, sign_in);
            rule.class = Some(class).filter(|_| n == 0 || rule.class == Some(class));
            rule.api &= builtin::is_surely_api(reading);
            rule.server &= builtin::is_surely_server(reading);
            rule.upstream_authenticates &= rule.server && class.authenticates(reading);
            // "A user for everything" is not meant to shut the way to log in, or to reopen Invenio.
            let spared = |route: &Route| {
                matches!(class, Class::Own | Class::BrowserLogin | Class::WebLogin | Class::Closed)
                    && route.access == Access::User
                    && route.path.is_broad()
            };
            let route = settings.routes.iter().find(|r| r.covers(reading, request) && !spared(r));
            rule.admits_peers &= route.is_none_or(|route| route.admits_peers);
            let access = route.map_or(class.access(), |route| route.access);
            explain::rule(request, reading, access, route);
            if settings.guards_notebooks
                && let Some(workflow) = builtin::workflow_of(reading)
                && !rule.workflows.contains(&workflow)
            {
                rule.public = false;
                rule.workflows.push(workflow);
            }
            match (access, route) {
                (Access::Public, _) => {}
                (Access::User, route) => {
                    rule.public = false;
                    rule.requirements.extend(route.map(|r| &r.require).filter(|r| !r.is_empty()));
                }
                (Access::Deny, Some(_)) => {
                    return Err(Code::RouteDenied
                        .because("The administrator of this REANA has closed this address."));
                }
                (Access::Deny, None) => {
                    return Err(Code::SessionsDisabled.because(format!(
                        "REANA's own sign-in is turned off. {}",
                        settings.legacy.how_to_log_in()
                    )));
                }
            }
        }
        Ok(rule)
    }
}

/// Whether some reading of the path passes `test`.
pub fn any_reading(request: &Request<'_>, test: impl Fn(&[u8]) -> bool) -> Result<bool, Refusal> {
    Ok(path::readings(request.path())?.iter().any(|reading| test(reading)))
}

impl Route {
    fn covers(&self, path: &[u8], request: &Request<'_>) -> bool {
        let method = match &self.methods {
            Some(methods) => methods.iter().any(|method| request.is(method)),
            // A browser sends no credential with a preflight, so it could never pass.
            None => self.access != Access::User || !request.is_preflight(),
        };
        let host = |hosts: &Vec<String>| hosts.iter().any(|host| request.is_for(host));
        method && matches(self.path.as_str(), path) && self.hosts.as_ref().is_none_or(host)
    }
}
