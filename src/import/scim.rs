//! Lists the users of a SCIM service: all of them, or it is an error.
//!
//! Servers deviate from RFC 7644, above all in `totalResults`. So the list ends at an empty page, and the
//! total only serves to show that something is missing, or that nothing is.

mod page;

use std::collections::HashSet;

use anyhow::{Context, bail, ensure};
use indicatif::ProgressBar;

use self::page::Page;
use super::remote::{NoSuchPage, PAGE, Remote};
use super::{Listed, add};
use crate::oauth::http::SafeUrl;
use crate::util::text::Shown;

/// From a server that cannot be paged, exactly so many users look like a first page.
const USUAL_PAGE_SIZES: [usize; 10] = [10, 20, 25, 30, 50, 100, 200, 500, 1000, 10_000];

/// What the pages so far have shown.
#[derive(Default)]
struct Reading {
    listed: Vec<Listed>,
    seen: HashSet<Box<str>>,
    /// With those that came twice.
    received: usize,
    first_length: usize,
    first_total: usize,
    greatest_total: usize,
}

impl Remote {
    pub async fn scim(&mut self, url: &str, progress: &ProgressBar) -> anyhow::Result<Vec<Listed>> {
        let url =
            SafeUrl::parse(url.trim_end_matches('/').trim_end_matches("/Users"))?.under("Users");
        let (mut reading, mut place) = (Reading::default(), "startIndex=1".to_owned());
        loop {
            let page = match self.page(&url, &place, PAGE).await {
                Ok(page) => page,
                // Some servers take an index past the end for an error.
                Err(error)
                    if error.is::<NoSuchPage>() && self.total_is_reached(&url, &reading).await =>
                {
                    break;
                }
                Err(error) => return Err(error),
            };
            let (is_empty, cursor) = (page.users.is_empty(), page.next_cursor.clone());
            let has_news = reading.take(page)?;
            progress.set_length(reading.greatest_total.max(reading.listed.len()) as u64);
            progress.set_position(reading.listed.len() as u64);
            let was_cursor = place.starts_with("cursor=");
            place = match cursor {
                Some(cursor) if has_news => {
                    let encoded = url::form_urlencoded::byte_serialize(cursor.as_bytes());
                    format!("cursor={}", String::from_iter(encoded))
                }
                None if is_empty || (was_cursor && has_news) => break,
                // A server may cap the page silently, so the index moves by what it sent.
                None if has_news => format!("startIndex={}", reading.received + 1),
                _ if self.total_is_reached(&url, &reading).await => break,
                None if self.sends_all_at_once(&url, &reading).await => break,
                _ => bail!(
                    "{url} sends no new user for {}, so there is no telling whether its {} \
                     users are all; import a CSV file instead",
                    Shown(&place),
                    reading.listed.len()
                ),
            };
        }
        if !place.starts_with("cursor=") {
            self.take_index_zero(&url, &mut reading).await?;
        }
        reading.finish().with_context(|| url.to_string())
    }

    /// A server that counts from 0 has one more user there. Any other reads 0 as 1, or rejects it.
    async fn take_index_zero(
        &mut self,
        url: &SafeUrl,
        reading: &mut Reading,
    ) -> anyhow::Result<()> {
        match self.page(url, "startIndex=0", 1).await {
            Ok(mut page) => {
                page.users.truncate(1);
                reading.take(page).map(drop)
            }
            Err(error) if error.is::<NoSuchPage>() => Ok(()),
            // With a true total, a server that fails on an index outside the standard hides nobody.
            Err(_) if self.total_is_reached(url, reading).await => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn page(&mut self, url: &SafeUrl, place: &str, count: usize) -> anyhow::Result<Page> {
        let url = url.with_query(&format!("{place}&count={count}&attributes=id,active,emails"));
        Page::parse(&self.get(&url).await?).with_context(|| url.to_string())
    }

    /// Whether the server has a total that counts more than a page, and we have that many users.
    async fn total_is_reached(&mut self, url: &SafeUrl, reading: &Reading) -> bool {
        let count = reading.listed.len();
        if count == 0 || reading.first_total != count {
            return false;
        }
        if reading.first_length < count || count == 1 {
            return true;
        }
        let probe = self.page(url, "startIndex=1", 1).await;
        probe.is_ok_and(|page| page.users.len() < count && page.total == Some(count))
    }

    /// Whether the server ignores `count` as well as `startIndex`, and shows no sign of a cap.
    async fn sends_all_at_once(&mut self, url: &SafeUrl, reading: &Reading) -> bool {
        let count = reading.listed.len();
        count == reading.first_length
            && count >= reading.greatest_total
            && !USUAL_PAGE_SIZES.contains(&count)
            && self.page(url, "startIndex=1", 1).await.is_ok_and(|page| page.users.len() == count)
    }
}

impl Reading {
    /// Adds the users of `page`, and says whether any was new.
    fn take(&mut self, page: Page) -> anyhow::Result<bool> {
        let (before, length, total) =
            (self.listed.len(), page.users.len(), page.total.unwrap_or(0));
        if self.received == 0 {
            (self.first_length, self.first_total) = (length, total);
        }
        // A user deleted meanwhile lowers the total, and moves another out of sight.
        self.greatest_total = self.greatest_total.max(total);
        for user in page.users {
            if self.seen.insert(user.subject.clone()) {
                add(&mut self.listed, user)?;
            }
        }
        let has_news = self.listed.len() > before;
        self.received += if has_news { length } else { 0 };
        Ok(has_news)
    }

    fn finish(self) -> anyhow::Result<Vec<Listed>> {
        let count = self.listed.len();
        ensure!(
            count >= self.greatest_total,
            "it gave {count} distinct users, but its totalResults is {}",
            self.greatest_total
        );
        ensure!(
            count == self.received || count == self.first_total,
            "it gave some users twice, so others may be missing"
        );
        Ok(self.listed)
    }
}
