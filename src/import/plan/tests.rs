use uuid::Uuid;

use super::Status::*;
use super::*;

const ISSUER: &str = "https://iam.example.org";
const OTHER: &str = "https://other.example.org";
/// An account's id is its position, so the first is the admin.
const ACCOUNTS: &str = "admin plain known taken twin Twin removed by-peer elsewhere \
                        \u{212A}im kay É many MANY Many mAny maNy manY";

fn accounts() -> Vec<Account> {
    let account = |(id, name)| Account::new(UserId(Uuid::from_u128(id)), email(name));
    (0..).zip(ACCOUNTS.split(' ')).map(account).collect()
}

fn email(name: &str) -> String {
    format!("{name}@example.org")
}

fn id(name: &str) -> UserId {
    accounts().iter().find(|account| account.email == email(name)).unwrap().id
}

fn person(subject: &str, names: &str) -> Listed {
    Listed::new(subject, names.split_whitespace().map(email), true, true)
}

fn inactive(subject: &str, names: &str) -> Listed {
    Listed { active: false, ..person(subject, names) }
}

fn unverified(subject: &str, names: &str) -> Listed {
    Listed { verified: false, ..person(subject, names) }
}

fn rows(listed: impl Into<Vec<Listed>>, trust_emails: bool) -> Vec<Row> {
    let mapping = |(issuer, subject, name): (&str, &str, &str)| Mapping {
        user_id: id(name),
        email: email(name),
        issuer: issuer.into(),
        subject: subject.into(),
        source: "reana-authz".into(),
        service_account: false,
        self_service_at: None,
    };
    let mappings =
        [(ISSUER, "known", "known"), (ISSUER, "first", "taken"), (OTHER, "s", "elsewhere")];
    let removed = [(ISSUER, "removed"), (OTHER, "elsewhere")];
    let existing = Existing {
        issuer: &ISSUER.into(),
        trust_emails,
        accounts: &accounts(),
        mappings: &mappings.map(mapping),
        removed: &removed.map(|(issuer, name)| (issuer.into(), name.into(), id(name))).into(),
        created_by_peers: &[id("by-peer")].into(),
    };
    plan(listed.into(), &existing)
}

#[test]
fn a_person_gets_the_one_account_that_has_their_email() {
    for (listed, status, account) in [
        (person("s", "plain"), Matched, "plain"),
        (person("s", "PLAIN"), Matched, "plain"),
        (person("s", "é"), Matched, "É"),
        (person("s", "nobody plain Plain"), Matched, "plain"),
        (person("s", "elsewhere"), Matched, "elsewhere"),
        (person("known", "known"), AlreadyMapped, "known"),
        (person("known", "nobody"), AlreadyMapped, "known"),
        (inactive("known", "known"), AlreadyMapped, "known"),
    ] {
        let row = &rows([listed], false)[0];
        assert_eq!((row.status, row.user_id), (status, Some(id(account))), "{}", row.email);
    }
}

#[test]
fn anyone_else_gets_no_account_and_a_reason() {
    for (listed, status, reason) in [
        (person("s", "nobody"), Unmatched, "no REANA user"),
        (person("s", ""), Unmatched, "no email"),
        // The Kelvin sign is not a K, on either side.
        (person("s", "kim"), Unmatched, "no REANA user"),
        (person("s", "\u{212A}ay"), Unmatched, "no REANA user"),
        (inactive("s", "plain"), Inactive, "inactive"),
        (person("known", "plain"), Conflicting, "mapped to another user, known@"),
        (person("s", "twin"), Conflicting, "match: twin@example.org, Twin@example.org"),
        (person("s", "plain kay"), Conflicting, "several users"),
        (person("s", "many"), Conflicting, "maNy@example.org and more"),
        (person("", "plain"), Conflicting, "subject"),
        (person("s", "admin"), Conflicting, "the admin account"),
        (person("s", "taken"), Conflicting, "another subject of this issuer, first"),
        (person("s", "by-peer"), Conflicting, "a peer created"),
        (unverified("s", "plain"), Conflicting, "not verified"),
        (person("removed", "removed"), Conflicting, "was removed"),
        (person("heir", "removed"), Conflicting, "was removed"),
    ] {
        let row = &rows([listed], false)[0];
        assert_eq!((row.status, row.user_id), (status, None), "{}", row.email);
        assert!(row.reason.contains(reason), "{}: {}", row.email, row.reason);
    }
}

#[test]
fn a_second_entry_for_a_subject_or_an_email_counts() {
    for (second, statuses) in [
        (person("a", "PLAIN"), &[Matched][..]),
        (person("a", "kay"), &[Conflicting]),
        (inactive("a", "plain"), &[Inactive]),
        (unverified("a", "plain"), &[Conflicting]),
        (person("b", "kay"), &[Matched, Matched]),
        (person("b", "plain"), &[Conflicting, Conflicting]),
        (inactive("b", "plain"), &[Conflicting, Inactive]),
    ] {
        let case = format!("{} {}", second.subject, second.emails);
        let rows = rows([person("a", "plain"), second], false);
        assert_eq!(Vec::from_iter(rows.iter().map(|row| row.status)), statuses, "{case}");
    }
}

#[test]
fn trust_emails_admits_an_unverified_email() {
    assert_eq!(rows([unverified("s", "plain")], true)[0].status, Matched);
}

#[test]
fn rows_keep_the_order_of_the_source() {
    let rows = rows(["c", "a", "c", "b"].map(|subject| person(subject, "")), false);
    assert_eq!(Vec::from_iter(rows.iter().map(|row| &row.subject)), ["c", "a", "b"]);
}
