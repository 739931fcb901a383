//! The links that people make themselves. Each ends with the tokens that it was made with.

use super::audit::Event;
use super::tx::{Param, Tx};
use super::{Found, Store};
use crate::model::{Identity, UserId};
use crate::util::clock::now;
use crate::util::secret::Secret;

/// Whether the link `l` was proved with one of REANA's own tokens that REANA has since revoked.
const REVOKED_IN_REANA: &str = "l.proof = 'legacy' AND l.proof_jti IN
    (SELECT id_::text FROM user_token WHERE status::text = 'revoked')";

/// Whether the link `l` was made with a token that `tokens revoke --user` has since revoked.
const REVOKED_WITH_USER: &str = "l.proof IS NOT NULL AND EXISTS (SELECT 1 FROM user_cutoffs c
    WHERE c.user_id = l.user_id AND c.revoked_until <> l.revoked_until)";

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
    /// Ends the links that were made with a token which is now revoked.
    pub(super) async fn end_revoked_links(
        &mut self,
        actor: &str,
    ) -> anyhow::Result<Vec<EndedLink>> {
        let revoked = format!(
            "{REVOKED_WITH_USER}
             OR EXISTS (SELECT 1 FROM revoked_tokens r
                 WHERE r.idp_iss = l.proof_iss AND r.jti = l.proof_jti)
             OR EXISTS (SELECT 1 FROM revoked_tokens r WHERE r.idp_iss = l.idp_iss AND r.jti = l.jti)"
        );
        let mut links = self.links_where(&revoked, &[]).await?;
        if self.store.schema().tokens {
            links.extend(self.links_where(REVOKED_IN_REANA, &[]).await?);
        }
        let mut ended = Vec::new();
        while let Some((id, linked_at, link)) = links.pop() {
            let id = [Param::Id(id)];
            self.run("UPDATE self_service_links SET ended = true WHERE identity_id = $1", &id)
                .await?;
            // Whoever came in by this link may have made more with it, and then removed it.
            let Identity { issuer, subject } = &link.identity;
            let proof = [
                Param::Id(link.user),
                Param::from(&**issuer),
                Param::from(&**subject),
                Param::Int(linked_at),
            ];
            let proved =
                "l.user_id = $1 AND l.proof_iss = $2 AND l.proof_sub = $3 AND l.linked_at >= $4";
            links.extend(self.links_where(proved, &proof).await?);
            let exists = "SELECT count(*) FROM user_identities WHERE id = $1";
            if self.row::<(i64,)>(exists, &id).await?.0 > 0 {
                self.end_link(&link.identity, actor, "its token was revoked").await?;
                ended.push(link);
            }
        }
        Ok(ended)
    }

    /// Whether a release that knows nothing of links has revoked the tokens of a user who has some.
    pub(super) async fn has_links_revoked_with_user(&mut self) -> anyhow::Result<bool> {
        Ok(!self.links_where(REVOKED_WITH_USER, &[]).await?.is_empty())
    }

    pub(super) async fn had_link_revoked(&mut self, identity: &Identity) -> anyhow::Result<bool> {
        let sql = "SELECT count(*) FROM self_service_links
                   WHERE idp_iss = $1 AND idp_sub = $2 AND ended";
        let pair = [Param::from(&*identity.issuer), Param::from(&*identity.subject)];
        Ok(self.row::<(i64,)>(sql, &pair).await?.0 > 0)
    }

    /// The mapping's id and the time of each link, removed ones too, that no revocation has ended.
    async fn links_where(
        &mut self,
        condition: &str,
        params: &[Param],
    ) -> anyhow::Result<Vec<(UserId, i64, EndedLink)>> {
        let sql = format!(
            "SELECT l.identity_id, l.linked_at, l.user_id, l.idp_iss, l.idp_sub
             FROM self_service_links l WHERE NOT l.ended AND ({condition})"
        );
        let link = |(id, at, user, issuer, subject): (UserId, i64, UserId, String, String)| {
            let identity = Identity { issuer: issuer.into(), subject: subject.into() };
            (id, at, EndedLink { user, identity })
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
        // A trigger has made the row.
        let sql = "UPDATE self_service_links SET jti = $3, linked_at = $4,
                       proof = $5, proof_iss = $6, proof_sub = $7, proof_jti = $8,
                       revoked_until = coalesce((SELECT c.revoked_until FROM user_cutoffs c
                           WHERE c.user_id = self_service_links.user_id), 0)
                   WHERE identity_id =
                       (SELECT id FROM user_identities WHERE idp_iss = $1 AND idp_sub = $2)";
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
