//! The links that people make themselves. Each ends with the tokens that it was made with.

use super::audit::Event;
use super::tx::{Param, Tx};
use super::{Found, Store};
use crate::identity::{Identity, UserId};
use crate::secret::Secret;
use crate::token::now;

/// Whether the link `l` was proved with one of REANA's own tokens that REANA has since revoked.
const REVOKED_IN_REANA: &str = "l.proof = 'legacy' AND l.proof_jti IN
    (SELECT id_::text FROM user_token WHERE status::text = 'revoked')";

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
    pub async fn link(&self, link: &NewLink) -> anyhow::Result<Linking> {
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
    pub async fn unlink(&self, user: UserId, identity: &Identity) -> anyhow::Result<()> {
        let mut tx = self.write("unlink").await?;
        if matches!(tx.find_one(identity).await?, Found::One(account) if account.id == user) {
            tx.end_link(identity, "self-service", "removed by its owner").await?;
        }
        tx.commit().await
    }

    /// Whether [`Store::complete_revocations`] has a link to end because of REANA.
    pub async fn has_links_revoked_in_reana(&self) -> anyhow::Result<bool> {
        if !self.schema().tokens {
            return Ok(false);
        }
        let mut tx = self.read("poll_links").await?;
        let links = tx.links_where(REVOKED_IN_REANA, &[]).await?;
        tx.commit().await?;
        Ok(!links.is_empty())
    }
}

impl Tx<'_> {
    /// Ends the links that were made with a token whose id is revoked.
    pub(super) async fn end_links_of_revoked_ids(
        &mut self,
        actor: &str,
    ) -> anyhow::Result<Vec<EndedLink>> {
        let revoked = "EXISTS (SELECT 1 FROM revoked_tokens r
                           WHERE r.idp_iss = l.proof_iss AND r.jti = l.proof_jti)
                       OR EXISTS (SELECT 1 FROM revoked_tokens r
                           WHERE r.idp_iss = m.idp_iss AND r.jti = l.jti)";
        let mut links = self.links_where(revoked, &[]).await?;
        if self.store.schema().tokens {
            links.extend(self.links_where(REVOKED_IN_REANA, &[]).await?);
        }
        let mut ended = Vec::new();
        while let Some(link) = links.pop() {
            if !self.end_link(&link.identity, actor, "its token was revoked").await? {
                continue;
            }
            // Whoever came in by this link may have made more with it.
            let Identity { issuer, subject } = &link.identity;
            let proof = [Param::Id(link.user), Param::from(&**issuer), Param::from(&**subject)];
            let proved = "m.user_id = $1 AND l.proof_iss = $2 AND l.proof_sub = $3";
            links.extend(self.links_where(proved, &proof).await?);
            ended.push(link);
        }
        Ok(ended)
    }

    /// Ends the links that any of `user`'s tokens has made.
    pub(super) async fn end_links_of_user(
        &mut self,
        user: UserId,
        actor: &str,
    ) -> anyhow::Result<Vec<EndedLink>> {
        let recorded = "m.user_id = $1 AND l.proof IS NOT NULL";
        let links = self.links_where(recorded, &[Param::Id(user)]).await?;
        for link in &links {
            self.end_link(&link.identity, actor, "its token was revoked").await?;
        }
        Ok(links)
    }

    async fn links_where(
        &mut self,
        condition: &str,
        params: &[Param],
    ) -> anyhow::Result<Vec<EndedLink>> {
        let sql = format!(
            "SELECT m.user_id, m.idp_iss, m.idp_sub FROM self_service_links l
             JOIN user_identities m ON m.id = l.identity_id WHERE {condition}"
        );
        let link = |(user, issuer, subject): (UserId, String, String)| EndedLink {
            user,
            identity: Identity { issuer: issuer.into(), subject: subject.into() },
        };
        Ok(self.rows(&sql, params).await?.into_iter().map(link).collect())
    }

    /// Returns whether there was such a link.
    async fn end_link(
        &mut self,
        identity: &Identity,
        actor: &str,
        why: &str,
    ) -> anyhow::Result<bool> {
        let owners = self.delete_mapping(identity).await?;
        let event =
            |&user| Event { detail: Some(why), ..Event::new("end_link", user, Some(identity)) };
        self.audit(actor, &Vec::from_iter(owners.iter().map(event))).await?;
        Ok(!owners.is_empty())
    }

    async fn record_tokens(
        &mut self,
        NewLink { token, proof, .. }: &NewLink,
    ) -> anyhow::Result<()> {
        let sql = "INSERT INTO self_service_links
                       (identity_id, jti, linked_at, proof, proof_iss, proof_sub, proof_jti)
                   SELECT id, $3, $4, $5, $6, $7, $8 FROM user_identities
                   WHERE idp_iss = $1 AND idp_sub = $2";
        let (kind, identity, id) = match proof {
            Proof::Jwt(jwt) => ("jwt", Some(&jwt.identity), jwt.id.as_deref().map(String::from)),
            Proof::Legacy(sealed) => {
                let row = "SELECT id_::text FROM user_token WHERE token = convert_to($1, 'UTF8')";
                (
                    "legacy",
                    None,
                    Some(self.row::<(String,)>(row, &[sealed.expose().into()]).await?.0),
                )
            }
        };
        let params = [
            Param::from(&*token.identity.issuer),
            Param::from(&*token.identity.subject),
            token.id.as_deref().into(),
            Param::Int(now()),
            kind.into(),
            identity.map(|identity| &*identity.issuer).into(),
            identity.map(|identity| &*identity.subject).into(),
            id.as_deref().into(),
        ];
        self.run(sql, &params).await
    }

    /// The replica that checked the tokens may not have heard of a revocation yet.
    async fn is_revoked(&mut self, link: &NewLink) -> anyhow::Result<bool> {
        let sql = "SELECT count(*) FROM revoked_tokens WHERE idp_iss = $1 AND jti = $2";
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

    async fn was_removed_by_operator(
        &mut self,
        user: UserId,
        identity: &Identity,
    ) -> anyhow::Result<bool> {
        let sql = "SELECT count(*) FROM removed_identities
                   WHERE user_id = $1 AND idp_iss = $2 AND idp_sub = $3 AND by_operator";
        let mapping =
            [Param::Id(user), Param::from(&*identity.issuer), Param::from(&*identity.subject)];
        Ok(self.row::<(i64,)>(sql, &mapping).await?.0 > 0)
    }
}
