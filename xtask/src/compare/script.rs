//! Turns a case into what its clients do.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::case::*;
use super::site::{self, MODIFIED};

pub const USERS: [&str; 2] = ["alice", "bob"];
const PLACES: [Place; 3] = [Place::Gateway, Place::Leaf, Place::LeafWithNoRoute];
/// What a client that leaves reads first.
const GLANCE: usize = 6_000;

/// One client's fetch, with its redirects and the steps of its login.
#[derive(Clone, Debug)]
pub struct Visit {
    /// The case as this client acts it. Only the client's dimensions differ between visits.
    pub case: Case,
    pub user: Option<&'static str>,
}

/// The visits that run at once, round by round. The origin changes after the first round.
pub fn rounds(case: &Case) -> Vec<Vec<Visit>> {
    let [alice, bob] = USERS.map(Some);
    let user = bob.filter(|_| case.user == User::Known);
    let moved = |steps| Case { place: PLACES[(case.place as usize + steps) % 3], ..*case };
    let main = match case.crowd {
        Crowd::One => vec![Visit { case: *case, user }],
        Crowd::Alike => vec![Visit { case: *case, user }; 3],
        Crowd::Mixed => [user, alice, user.xor(bob)]
            .into_iter()
            .enumerate()
            .map(|(steps, user)| Visit { case: moved(steps), user })
            .collect(),
    };
    if case.earlier == Earlier::Nothing {
        return vec![main];
    }
    let same_user = case.earlier_user == EarlierUser::Same;
    let earlier = Case {
        program: Program::Builtin,
        method: Method::Get,
        range: if case.earlier == Earlier::Start { Range::Start } else { Range::None },
        condition: Condition::None,
        patience: Patience::Waits,
        fields: if case.fields == Fields::Browser { Fields::Browser } else { Fields::Few },
        accept: if same_user { case.accept } else { Accept::Gzip },
        ..moved(if case.earlier_place == EarlierPlace::Same { 0 } else { 2 })
    };
    vec![vec![Visit { case: earlier, user: if same_user { user } else { alice } }], main]
}

impl Visit {
    pub fn method(&self) -> String {
        format!("{:?}", self.case.method).to_uppercase()
    }

    pub fn upload(&self) -> Option<Vec<u8>> {
        let len = if self.case.upload == Upload::Small { 300 } else { 1_000_000 };
        self.case.uploads().then(|| cache_lab::content("upload", len))
    }

    /// The bytes of the body after which the client leaves.
    pub fn leaves_after(&self) -> Option<usize> {
        (self.case.patience == Patience::Leaves || self.case.pace == Pace::Endless)
            .then_some(GLANCE)
    }

    pub fn ntlm_user(&self) -> Option<&'static str> {
        self.user.filter(|_| self.case.login == Login::Ntlm)
    }

    /// Where a resumed download goes on.
    pub fn resumes_at(&self) -> usize {
        self.case.len() / 10 * 9
    }

    pub fn range(&self) -> Option<String> {
        let part = |tenths: usize| {
            let start = self.case.len() / 10 * tenths;
            format!("{start}-{}", start + (self.case.len() / 20).clamp(1, 3_000))
        };
        let ranges = match self.case.range {
            Range::None => return None,
            Range::Start => part(0),
            Range::Middle => part(5),
            Range::Resume => format!("{}-", self.resumes_at()),
            Range::Suffix => "-500".into(),
            Range::Several => [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].map(part).join(","),
            Range::Unordered => [7, 1, 4].map(part).join(","),
            Range::Beyond => format!("{}-", self.case.len() + 1_000),
        };
        Some(format!("bytes={ranges}"))
    }

    /// Its fields, without those for the range, the upload and NTLM, which programs write.
    pub fn fields(&self) -> Vec<(&'static str, String)> {
        let case = &self.case;
        let mut fields = vec![("User-Agent", "client/1.0"), ("Accept", "*/*")];
        match case.fields {
            Fields::Few | Fields::Http10 => {}
            Fields::Browser => fields.extend([
                ("Accept-Language", "de, en;q=0.5"),
                ("Referer", "http://map.example/"),
                ("Origin", "http://map.example"),
            ]),
            Fields::Reload => {
                fields.extend([("Cache-Control", "no-cache"), ("Pragma", "no-cache")])
            }
            Fields::Unusual => {
                fields.extend([("X-List", "a"), ("X-List", "b"), ("x_low", "\"c\"")])
            }
        }
        match case.accept {
            Accept::Identity => {}
            Accept::Gzip => fields.push(("Accept-Encoding", "gzip")),
            Accept::Many => fields.push(("Accept-Encoding", "gzip, deflate, br, zstd")),
        }
        let mut fields: Vec<_> = fields.into_iter().map(|(name, it)| (name, it.into())).collect();
        if let (Some(user), Some(name)) = (self.user, site::steering_field(case)) {
            fields.retain(|field| field.0 != name);
            fields
                .push((name, if name == "Accept" { format!("text/{user}") } else { user.into() }));
        }
        fields.extend(self.credential().into_iter().chain(self.condition()));
        fields
    }

    fn credential(&self) -> Option<(&'static str, String)> {
        let user = self.user?;
        match self.case.login {
            Login::Basic => {
                let secret = BASE64_STANDARD.encode(format!("{user}:secret"));
                Some(("Authorization", format!("Basic {secret}")))
            }
            Login::Cookie => Some(("Cookie", format!("id={user}"))),
            Login::None | Login::Ntlm => None,
        }
    }

    fn condition(&self) -> Option<(&'static str, String)> {
        let case = &self.case;
        let tag = format!("\"0-{}\"", site::audience(case, self.user, self.user));
        let has_strong_tag = matches!(case.validators, Validators::Tag | Validators::Both);
        Some(match case.condition {
            Condition::None => return None,
            Condition::SameTag => ("If-None-Match", tag),
            Condition::OtherTag => ("If-None-Match", "\"other\"".into()),
            Condition::ModifiedSince => ("If-Modified-Since", MODIFIED[0].into()),
            Condition::UnmodifiedSince => ("If-Unmodified-Since", MODIFIED[0].into()),
            Condition::IfMatch => ("If-Match", tag),
            Condition::IfRange if has_strong_tag => ("If-Range", tag),
            Condition::IfRange => ("If-Range", MODIFIED[0].into()),
            Condition::OtherIfRange => ("If-Range", "\"other\"".into()),
        })
    }
}
