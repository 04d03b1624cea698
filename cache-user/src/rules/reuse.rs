//! Whether a stored response may answer a request (RFC 9111 sections 4.2 and 5.2, RFC 5861).

use std::time::Duration;

use http::{HeaderMap, StatusCode};

use super::directives::{Directives, Role};
use super::storing::is_cacheable_by_default;

/// A stored response's head, and how old it is.
pub(crate) struct StoredHead {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub lifetime: Duration,
    /// For how much longer it is as good as fresh while the origin fails.
    pub grace: Duration,
    pub age: Duration,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reuse {
    Serve,
    /// stale-while-revalidate.
    ServeAndValidate,
    Validate,
}

impl StoredHead {
    pub(crate) fn is_fresh(&self) -> bool {
        self.age < self.lifetime
    }

    /// Whole seconds of freshness left; negative once stale.
    pub(crate) fn ttl(&self) -> i64 {
        self.lifetime.as_secs() as i64 - self.age.as_secs() as i64
    }

    pub(crate) fn reuse(&self, asked: &Directives) -> Reuse {
        if asked.no_cache {
            return Reuse::Validate;
        }
        let too_old = asked.max_age.is_some_and(|limit| self.age >= seconds(limit));
        let ends_soon =
            asked.min_fresh.is_some_and(|need| self.age + seconds(need) > self.lifetime);
        if self.is_fresh() {
            // RFC 8246: a browser's reload need not validate what cannot change.
            let wanting = ends_soon || (too_old && !self.directives().immutable);
            return if wanting { Reuse::Validate } else { Reuse::Serve };
        }
        let said = self.directives();
        if too_old || ends_soon || !self.may_go_stale(&said) {
            Reuse::Validate
        } else if self.stale_within(asked.max_stale) {
            Reuse::Serve
        } else if self.stale_within(said.stale_while_revalidate) {
            Reuse::ServeAndValidate
        } else {
            Reuse::Validate
        }
    }

    /// Whether it may be served when the origin cannot be reached or fails. A fresh copy may even
    /// if the client would have liked a newer one: apt asks `max-age=0` of every index.
    pub(crate) fn covers_failure(&self, asked: &Directives, offline: bool) -> bool {
        if self.is_fresh() {
            return offline || !asked.no_cache;
        }
        let said = self.directives();
        let leave = [said.stale_if_error, asked.stale_if_error, asked.max_stale];
        let allowed = self.is_in_grace() || leave.into_iter().any(|limit| self.stale_within(limit));
        self.may_go_stale(&said) && (offline || allowed && !asked.no_cache)
    }

    /// Whether it is stale only because this cache is more careful than its origin asks.
    pub(crate) fn is_in_grace(&self) -> bool {
        (self.lifetime..self.lifetime + self.grace).contains(&self.age)
    }

    /// Whether it may never be served stale.
    pub(crate) fn must_revalidate(&self) -> bool {
        !self.may_go_stale(&self.directives())
    }

    pub(crate) fn states_lifetime(&self) -> bool {
        self.directives().states_lifetime(&self.headers)
    }

    /// Whether the origin itself said that it is good for anyone, for a while.
    pub(crate) fn is_declared_shareable(&self) -> bool {
        let said = self.directives();
        said.public || (said.states_lifetime(&self.headers) && !self.lifetime.is_zero())
    }

    fn may_go_stale(&self, said: &Directives) -> bool {
        // Anything else was only relayed, and is good for one use.
        let reusable = !self.lifetime.is_zero() || is_cacheable_by_default(self.status);
        reusable && !said.forbid_stale()
    }

    fn stale_within(&self, limit: Option<u32>) -> bool {
        limit.is_some_and(|limit| self.age < self.lifetime + seconds(limit))
    }

    fn directives(&self) -> Directives {
        Directives::of_response(&self.headers, self.role)
    }
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

#[cfg(test)]
mod tests {
    use super::Reuse::*;
    use super::*;
    use crate::rules::fixtures::headers;

    /// A response that was fresh for 100 seconds.
    fn stored(age: u32, said: &str) -> StoredHead {
        let headers = headers(&format!("cache-control: {said}"));
        StoredHead {
            status: StatusCode::OK,
            headers,
            lifetime: seconds(100),
            grace: Duration::ZERO,
            age: seconds(age),
            role: Role::Proxy,
        }
    }

    fn asked(directives: &str) -> Directives {
        Directives::of_request(&headers(&format!("cache-control: {directives}")))
    }

    #[test]
    fn both_sides_have_a_say_in_reuse() {
        for (age, said, request, expected) in [
            (99, "", "", Serve),
            (100, "", "", Validate),
            (0, "", "no-cache", Validate),
            (0, "", "max-age=0", Validate),
            (9, "immutable", "max-age=0", Serve),
            (50, "", "min-fresh=60", Validate),
            (110, "", "max-stale=20", Serve),
            (130, "", "max-stale=20", Validate),
            (110, "must-revalidate", "max-stale", Validate),
            (110, "stale-while-revalidate=20", "", ServeAndValidate),
            (130, "stale-while-revalidate=20", "", Validate),
        ] {
            assert_eq!(
                stored(age, said).reuse(&asked(request)),
                expected,
                "{age} {said} {request}"
            );
        }
    }

    #[test]
    fn grace_counts_only_when_the_origin_fails() {
        for (age, covers) in [(110, true), (130, false)] {
            let stored = StoredHead { grace: seconds(20), ..stored(age, "") };
            assert_eq!(stored.reuse(&asked("")), Validate);
            assert_eq!(stored.covers_failure(&asked(""), false), covers);
        }
    }

    #[test]
    fn a_stale_copy_covers_a_failure_only_with_leave() {
        for (age, said, request, offline, expected) in [
            (50, "", "max-age=0", false, true),
            (50, "", "no-cache", false, false),
            (110, "", "", false, false),
            (110, "stale-if-error=20", "", false, true),
            (130, "stale-if-error=20", "", false, false),
            (110, "", "stale-if-error=20", false, true),
            (9999, "", "", true, true),
            (110, "must-revalidate", "", true, false),
            (110, "s-maxage=100", "", true, false),
        ] {
            let covers = stored(age, said).covers_failure(&asked(request), offline);
            assert_eq!(covers, expected, "{age} {said} {request} {offline}");
        }
    }
}
