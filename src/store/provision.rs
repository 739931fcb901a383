//! Creates a user as REANA would, in one transaction.

use std::sync::Arc;

use uuid::Uuid;

use super::Quota;
use super::audit::Event;
use super::error::Result;
use super::sql::sql;
use super::tx::{Param, Tx};
use super::{Found, Store};
use crate::model::{Account, Identity, Person, UserId};
use crate::reana::TokenCipher;
use crate::telemetry::METRICS;

/// Somebody whose identity is mapped to no account.
pub struct Newcomer {
    pub identity: Identity,
    pub person: Person,
    /// For the audit record.
    pub actor: String,
    /// Absent if the issuer's users are only linked, not created.
    pub create: Option<Quota>,
    pub link_by_email: bool,
    /// The issuers whose word on an address of this domain links nobody. An account that one of
    /// them made may belong to somebody who only claimed the address.
    pub untrusted_issuers: Vec<Arc<str>>,
    /// Present if a new user needs one of REANA's own tokens.
    pub cipher: Option<TokenCipher>,
}

/// What becomes of a newcomer.
#[derive(Clone)]
pub enum Provisioning {
    /// Given an account just now, here or by another replica.
    Known(Found),
    Create,
    Link(Arc<Account>),
    EmailTaken,
    /// Their link to an account has ended, and they would not notice a new, empty account.
    LinkRevoked,
    NoAccount,
}

impl Store {
    /// What [`Store::provision`] would do.
    pub async fn plan_provisioning(&self, newcomer: &Newcomer) -> Result<Provisioning> {
        let mut tx = self.read("foresee").await?;
        let provisioning = tx.provisioning(newcomer).await?;
        tx.commit().await?;
        Ok(provisioning)
    }

    pub async fn provision(&self, newcomer: &Newcomer) -> Result<Provisioning> {
        let Newcomer { identity, person, actor, create, cipher, .. } = newcomer;
        let mut tx = self.write("provision").await?;
        let (user, actor, created) = match (tx.provisioning(newcomer).await?, create) {
            (Provisioning::Create, Some(quota)) => {
                let user = tx.insert_user(person, actor).await?;
                tx.insert_quotas(user, quota).await?;
                if let Some(cipher) = cipher {
                    tx.insert_token(user, cipher).await?;
                }
                (user, actor.as_str(), 1)
            }
            (Provisioning::Link(account), _) => (account.id, "verified-email", 0),
            (other, _) => return tx.commit().await.map(|()| other),
        };
        tx.link(&[(user, identity)], actor).await?;
        tx.fill_idp_columns(&[(user, identity)]).await?;
        let found = tx.find_one(identity).await?;
        tx.commit().await?;
        METRICS.users_provisioned.inc_by(created);
        Ok(Provisioning::Known(found))
    }
}

impl Tx<'_> {
    async fn provisioning(&mut self, newcomer: &Newcomer) -> Result<Provisioning> {
        self.learn_schema().await?;
        let found = self.find_one(&newcomer.identity).await?;
        if !matches!(found, Found::Nobody) {
            return Ok(Provisioning::Known(found));
        }
        if self.had_link_revoked(&newcomer.identity).await? {
            return Ok(Provisioning::LinkRevoked);
        }
        Ok(match self.users_by_email(&newcomer.person.email).await?[..] {
            [] if newcomer.create.is_some() => Provisioning::Create,
            [] => Provisioning::NoAccount,
            [(user, _)] if newcomer.link_by_email && self.may_link(user, newcomer).await? => {
                match self.accounts(vec![user]).await?.remove(&user) {
                    Some(account) if !account.is_cut_off() => Provisioning::Link(account.into()),
                    _ => Provisioning::EmailTaken,
                }
            }
            _ => Provisioning::EmailTaken,
        })
    }

    /// Whether an email alone may tie the newcomer to `user`. An account that has or had another
    /// identity's claim on it may be somebody else's, whatever address the newcomer has come by.
    async fn may_link(&mut self, user: UserId, newcomer: &Newcomer) -> Result<bool> {
        let removals = sql!("SELECT count(*) FROM removed_identities WHERE user_id = $1");
        let creator = sql!("SELECT idp_iss, by_peer FROM provisioned_users WHERE user_id = $1");
        let creator = self.rows::<(String, bool)>(creator, &[Param::Id(user)]).await?.pop();
        let may_be_squatted = creator.is_some_and(|(issuer, by_peer)| {
            by_peer || newcomer.untrusted_issuers.iter().any(|untrusted| **untrusted == issuer)
        });
        Ok(!user.is_admin()
            && !may_be_squatted
            && !self.has_subject_of(user, &newcomer.identity.issuer).await?
            && self.row::<(i64,)>(removals, &[Param::Id(user)]).await?.0 == 0)
    }

    pub(super) async fn insert_user(&mut self, person: &Person, actor: &str) -> Result<UserId> {
        let user = UserId(Uuid::new_v4());
        let sql = sql!(
            "INSERT INTO user_ (id_, email, full_name, username, created, updated)
                   VALUES ($1, $2, $3, $4, $5, $5)"
        );
        let (name, username) = (person.name.as_deref().into(), person.username.as_deref().into());
        self.run(
            sql,
            &[Param::Id(user), person.email.as_str().into(), name, username, Param::now()],
        )
        .await?;
        let event = Event { detail: Some(&person.email), ..Event::new("create", user, None) };
        self.audit(actor, &[event]).await?;
        Ok(user)
    }

    /// Without these rows REANA enforces no limit at all.
    async fn insert_quotas(&mut self, user: UserId, quota: &Quota) -> Result<()> {
        let schema = self.store.schema();
        let Some(mut pg) = self.postgres() else { return Ok(()) };
        if schema.quotas {
            let sql = "INSERT INTO user_resource
                           (user_id, resource_id, quota_limit, quota_used, created, updated)
                       SELECT u.id_, r.id_,
                           CASE r.type_::text WHEN 'cpu' THEN $2 WHEN 'disk' THEN $3 ELSE 0 END,
                           0, u.created, u.created
                       FROM resource r, user_ u WHERE u.id_ = $1";
            pg.run(
                sql,
                &[Param::Id(user), Param::Int(quota.cpu_limit), Param::Int(quota.disk_limit)],
            )
            .await?;
        }
        if schema.quota_periods && quota.cpu_period_months > 0 {
            let sql = "UPDATE user_resource
                       SET quota_period_months = $2, quota_period_start_at = created
                       WHERE user_id = $1
                       AND resource_id IN (SELECT id_ FROM resource WHERE type_::text = 'cpu')";
            pg.run(sql, &[Param::Id(user), Param::Int(quota.cpu_period_months)]).await?;
        }
        Ok(())
    }

    /// Writes identities into REANA 0.95's own columns, where those exist and are empty.
    pub(super) async fn fill_idp_columns(&mut self, links: &[(UserId, &Identity)]) -> Result<()> {
        let has_columns = self.store.schema().idp_columns;
        let Some(mut pg) = self.postgres().filter(|_| has_columns) else { return Ok(()) };
        let sql =
            "UPDATE user_ SET idp_issuer = j.value->>1, idp_subject = j.value->>2, updated = $2
                   FROM jsonb_array_elements($1::jsonb) j
                   WHERE id_ = (j.value->>0)::uuid AND idp_issuer IS NULL";
        let rows = links.iter().map(|(user, id)| (user, &*id.issuer, &*id.subject));
        pg.run(sql, &[Param::rows(rows)?, Param::now()]).await
    }
}
