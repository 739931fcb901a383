//! The links that people make themselves. Each ends with the tokens that it was made with.

use super::audit::Event;
use super::error::{Result, reject};
use super::legacy::NO_TOKENS;
use super::sql::{Sql, sql};
use super::tx::{Param, Tx};
use super::{Found, Store};
use crate::model::{Identity, UserId};
use crate::util::secret::Secret;

/// The links that no revocation has ended: those whose user's tokens have since been revoked, those
/// with any revoked token, and those that one identity has proved since a time.
const LINKS: [Sql; 3] = sql!(
    "SELECT l.identity_id, l.linked_at, l.user_id, l.idp_iss, l.idp_sub
     FROM self_service_links l WHERE NOT l.ended AND ({})",
    "l.proof IS NOT NULL AND EXISTS (SELECT 1 FROM user_cutoffs c
         WHERE c.user_id = l.user_id AND c.revoked_until <> l.revoked_until)",
    "l.proof IS NOT NULL AND EXISTS (SELECT 1 FROM user_cutoffs c
         WHERE c.user_id = l.user_id AND c.revoked_until <> l.revoked_until)
     OR EXISTS (SELECT 1 FROM revoked_tokens r WHERE r.idp_iss = l.proof_iss AND r.jti = l.proof_jti)
     OR EXISTS (SELECT 1 FROM revoked_tokens r WHERE r.idp_iss = l.idp_iss AND r.jti = l.jti)",
    "l.user_id = $1 AND l.proof_iss = $2 AND l.proof_sub = $3 AND l.linked_at >= $4",
);
const REVOKED_WITH_USER: Sql = LINKS[0];
const REVOKED: Sql = LINKS[1];
const PROVED_BY: Sql = LINKS[2];

/// A link, removed or not: its mapping's id, its time, its user, the issuer and the subject.
type LinkRow = (UserId, i64, UserId, String, String);

/// One of the two tokens of a link.
#[derive(Clone)]
pub struct LinkToken {
    pub identity: Identity,
    pub id: Option<Box<str>>,
}

/// The token that proved the account.
pub enum Proof {
    Jwt(LinkToken),
    /// One of REANA's own, as it is stored.
    Legacy(Secret),
}

pub struct NewLink {
    pub token: LinkToken,
    pub user: UserId,
    pub proof: Proof,
    /// The account's `revoked_until` when the proof was checked.
    pub revoked_until: Option<i64>,
    pub actor: String,
}

/// How a person's own attempt to link ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Linking {
    Made,
    Existed,
    /// The identity is another user's.
    Taken,
    /// An operator has removed this very mapping.
    Removed,
    /// The account has another subject of this issuer.
    SecondSubject,
    /// One of the tokens was revoked a moment ago.
    Revoked,
}

/// A link that was removed because a token that made it was revoked.
pub struct EndedLink {
    pub user: UserId,
    pub identity: Identity,
}

impl Store {
    pub async fn link(&self, link: &NewLink) -> Result<Linking> {
        let (user, identity) = (link.user, &link.token.identity);
        let mut tx = self.write("link").await?;
        let linking = match tx.find_one(identity).await? {
            Found::One(account) if account.id == user => Linking::Existed,
            Found::One(_) | Found::Several => Linking::Taken,
            Found::Nobody if tx.was_removed_by_operator(user, identity).await? => Linking::Removed,
            Found::Nobody if tx.has_subject_of(user, &identity.issuer).await? => {
                Linking::SecondSubject
            }
            Found::Nobody if tx.is_revoked(link).await? => Linking::Revoked,
            Found::Nobody => {
                tx.link(&[(user, identity)], &link.actor).await?;
                tx.record_tokens(link).await?;
                tx.fill_idp_columns(&[(user, identity)]).await?;
                Linking::Made
            }
        };
        tx.commit().await?;
        Ok(linking)
    }

    /// Removes one of `user`'s identities at their own wish. They may link it again.
    pub async fn unlink(&self, user: UserId, identity: &Identity) -> Result<()> {
        let mut tx = self.write("unlink").await?;
        if matches!(tx.find_one(identity).await?, Found::One(account) if account.id == user) {
            tx.end_link(identity, "self-service", "removed by its owner").await?;
        }
        tx.commit().await
    }

    /// Whether [`Store::complete_revocations`] has a link to end because of REANA.
    pub async fn has_links_revoked_in_reana(&self) -> Result<bool> {
        if !self.schema().tokens {
            return Ok(false);
        }
        let mut tx = self.read("poll_links").await?;
        let links = tx.links_revoked_in_reana().await?;
        tx.commit().await?;
        Ok(!links.is_empty())
    }
}

impl Tx<'_> {
    /// Ends the links that were made with a token which is now revoked.
    pub(super) async fn end_revoked_links(&mut self, actor: &str) -> Result<Vec<EndedLink>> {
        let mut links: Vec<LinkRow> = self.rows(REVOKED, &[]).await?;
        links.extend(self.links_revoked_in_reana().await?);
        let mut ended = Vec::new();
        while let Some((id, linked_at, user, issuer, subject)) = links.pop() {
            let link = EndedLink {
                user,
                identity: Identity { issuer: issuer.into(), subject: subject.into() },
            };
            let id = [Param::Id(id)];
            self.run(
                sql!("UPDATE self_service_links SET ended = true WHERE identity_id = $1"),
                &id,
            )
            .await?;
            // Whoever came in by this link may have made more with it, and then removed it.
            let Identity { issuer, subject } = &link.identity;
            let proof = [
                Param::Id(link.user),
                Param::from(&**issuer),
                Param::from(&**subject),
                Param::Int(linked_at),
            ];
            links.extend(self.rows::<LinkRow>(PROVED_BY, &proof).await?);
            let exists = sql!("SELECT count(*) FROM user_identities WHERE id = $1");
            if self.row::<(i64,)>(exists, &id).await?.0 > 0 {
                self.end_link(&link.identity, actor, "its token was revoked").await?;
                ended.push(link);
            }
        }
        Ok(ended)
    }

    /// Whether a release that knows nothing of links has revoked the tokens of a user who has some.
    pub(super) async fn has_links_revoked_with_user(&mut self) -> Result<bool> {
        Ok(!self.rows::<LinkRow>(REVOKED_WITH_USER, &[]).await?.is_empty())
    }

    pub(super) async fn had_link_revoked(&mut self, identity: &Identity) -> Result<bool> {
        let sql = sql!(
            "SELECT count(*) FROM self_service_links
                   WHERE idp_iss = $1 AND idp_sub = $2 AND ended"
        );
        let pair = [Param::from(&*identity.issuer), Param::from(&*identity.subject)];
        Ok(self.row::<(i64,)>(sql, &pair).await?.0 > 0)
    }

    /// The links that were proved with one of REANA's own tokens, which REANA has since revoked.
    async fn links_revoked_in_reana(&mut self) -> Result<Vec<LinkRow>> {
        let has_tokens = self.store.schema().tokens;
        let Some(mut pg) = self.postgres().filter(|_| has_tokens) else { return Ok(Vec::new()) };
        let sql = "SELECT identity_id, linked_at, user_id, idp_iss, idp_sub FROM self_service_links
                   WHERE NOT ended AND proof = 'legacy' AND proof_jti IN
                       (SELECT id_::text FROM user_token WHERE status::text = 'revoked')";
        pg.rows(sql, &[]).await
    }

    /// Returns whether there was such a link.
    async fn end_link(&mut self, identity: &Identity, actor: &str, why: &str) -> Result<bool> {
        let owners = self.delete_mapping(identity).await?;
        let event =
            |&user| Event { detail: Some(why), ..Event::new("end_link", user, Some(identity)) };
        self.audit(actor, &Vec::from_iter(owners.iter().map(event))).await?;
        Ok(!owners.is_empty())
    }

    async fn record_tokens(&mut self, NewLink { token, proof, .. }: &NewLink) -> Result<()> {
        // A trigger has made the row.
        let sql = sql!(
            "UPDATE self_service_links SET jti = $3, linked_at = $4,
                       proof = $5, proof_iss = $6, proof_sub = $7, proof_jti = $8,
                       revoked_until = coalesce((SELECT c.revoked_until FROM user_cutoffs c
                           WHERE c.user_id = self_service_links.user_id), 0)
                   WHERE identity_id =
                       (SELECT id FROM user_identities WHERE idp_iss = $1 AND idp_sub = $2)"
        );
        let (kind, identity, id) = match proof {
            Proof::Jwt(jwt) => ("jwt", Some(&jwt.identity), jwt.id.as_deref().map(String::from)),
            Proof::Legacy(sealed) => {
                let Some(mut pg) = self.postgres() else { reject!("{NO_TOKENS}") };
                let row = "SELECT id_::text FROM user_token WHERE token = convert_to($1, 'UTF8')";
                ("legacy", None, Some(pg.row::<(String,)>(row, &[sealed.expose().into()]).await?.0))
            }
        };
        let params = [
            Param::from(&*token.identity.issuer),
            Param::from(&*token.identity.subject),
            token.id.as_deref().into(),
            Param::Int(self.store.clock.now()),
            kind.into(),
            identity.map(|identity| &*identity.issuer).into(),
            identity.map(|identity| &*identity.subject).into(),
            id.as_deref().into(),
        ];
        self.run(sql, &params).await
    }

    /// The replica that checked the tokens may not have heard of a revocation yet.
    async fn is_revoked(&mut self, link: &NewLink) -> Result<bool> {
        let sql = sql!("SELECT count(*) FROM revoked_tokens WHERE idp_iss = $1 AND jti = $2");
        let proof = if let Proof::Jwt(proof) = &link.proof { Some(proof) } else { None };
        for token in proof.into_iter().chain([&link.token]) {
            let params = [Param::from(&*token.identity.issuer), token.id.as_deref().into()];
            if self.row::<(i64,)>(sql, &params).await?.0 > 0 {
                return Ok(true);
            }
        }
        if let Some(proof) = proof
            && matches!(self.find_one(&proof.identity).await?, Found::Nobody)
        {
            return Ok(true);
        }
        let account = self.accounts(vec![link.user]).await?.remove(&link.user);
        Ok(account.is_none_or(|now| now.is_cut_off() || now.revoked_until != link.revoked_until))
    }

    async fn was_removed_by_operator(&mut self, user: UserId, identity: &Identity) -> Result<bool> {
        let sql = sql!(
            "SELECT count(*) FROM removed_identities
                   WHERE user_id = $1 AND idp_iss = $2 AND idp_sub = $3 AND by_operator"
        );
        let mapping =
            [Param::Id(user), Param::from(&*identity.issuer), Param::from(&*identity.subject)];
        Ok(self.row::<(i64,)>(sql, &mapping).await?.0 > 0)
    }
}
