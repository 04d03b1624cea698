//! What a case consists of. Each dimension is drawn by itself, with the weights given here.

use super::dimension::{Dimension, dimensions};

dimensions! {
    way: Way { Proxy = 3, Intercept = 3, Mirror = 2 }
    /// The client's router. Both leaves are two hops from the gateway.
    place: Place { Gateway = 1, Leaf = 1, LeafWithNoRoute = 1 }
    /// What was fetched before, to warm the mesh.
    earlier: Earlier { Nothing = 5, Whole = 4, Start = 1 }
    earlier_user: EarlierUser { Same = 1, Other = 1 }
    earlier_place: EarlierPlace { Same = 1, Other = 1 }

    url: Url {
        Page = 8, Deb = 3, Firmware = 2, Tile = 2, Map = 1, Index = 2, Playlist = 1, Probe = 1,
    }
    spelling: Spelling { Plain = 12, Escapes = 1, Query = 1, Slashes = 1, Dots = 1 }
    host: Host {
        Address = 6,
        Name = 3,
        /// A name that the client can resolve, and no router.
        Unknown = 1,
    }
    status: Status {
        Ok = 30, NoContent = 1, Forbidden = 1, NotFound = 2, Gone = 1, Error = 1, Unavailable = 1,
    }
    size: Size { Small = 8, Empty = 1, Medium = 3, Long = 3, Large = 4, Huge = 2 }
    freshness: Freshness {
        Unstated = 10, MaxAge = 3, Public = 2, Expires = 1, Expired = 1,
        /// `Age` is beyond `max-age`.
        Aged = 1,
        NoCache = 1, NoStore = 2, Private = 2,
    }
    validators: Validators {
        None = 3, Date = 2, Tag = 1, Both = 4, Weak = 1,
        /// Three servers answer in turn, each with its own `ETag`.
        Unstable = 1,
    }
    framing: Framing { Length = 6, Chunked = 2, Close = 1 }
    ranges: Ranges { Obeyed = 4, Single = 1, Ignored = 2 }
    encoding: Encoding {
        Identity = 8,
        Gzip = 2,
        /// As nginx with only `gzip on`: no `Vary`, and no gzip for a request with `Via`.
        GzipUnlessVia = 1,
    }
    redirect: Redirect {
        None = 20, Found = 1, Moved = 1, OtherHost = 1,
        /// To a URL that works only as it is spelt.
        Signed = 2,
        Private = 1,
        /// A 301 whose `Expires` is past.
        Expired = 1,
    }
    login: Login { None = 14, Basic = 1, Cookie = 1, Ntlm = 2 }
    /// The request field by which the origin chooses its answer.
    steering: Steering { None = 14, Version = 2, Agent = 1, Accept = 1, Language = 1 }
    vary: Vary { Unstated = 4, Named = 4, Star = 1 }
    /// All but `Once` take effect after the earlier fetch.
    state: State {
        Fixed = 8, Replaced = 4, Appears = 2, Down = 1, Once = 1,
        /// The uplink loses every packet.
        Outage = 1,
        /// A login page answers every request.
        Portal = 2,
    }
    pace: Pace { Prompt = 36, SlowHead = 1, SlowBody = 1, Endless = 2, Cut = 2, Silent = 1 }
    head: HeadStyle {
        Clean = 40, SpaceInName = 1, SpaceBeforeColon = 1, Folded = 1, BareLf = 1, Latin1 = 1,
        ManyFields = 1, Huge = 1, Icy = 1,
    }
    extra: Extra { None = 14, SetCookie = 2, UpstreamCache = 1, EarlyHints = 1 }
    limit: Limit { None = 2, RefusesUploads = 1 }

    program: Program { Builtin = 12, Curl = 2, Wget = 1, Aria2 = 1 }
    method: Method { Get = 32, Head = 2, Post = 4, Put = 1, Delete = 1, Options = 1 }
    upload: Upload { Small = 1, Large = 1, Chunked = 1 }
    expect: Expect { No = 1, Continue = 1 }
    fields: Fields { Few = 10, Browser = 3, Reload = 1, Unusual = 1, Http10 = 1 }
    accept: Accept { Identity = 3, Gzip = 1, Many = 1 }
    range: Range {
        None = 20, Start = 1, Middle = 2, Resume = 2, Suffix = 1, Several = 1, Unordered = 1,
        Beyond = 1,
    }
    /// Each but `OtherTag` and `OtherIfRange` names the version from before any change.
    condition: Condition {
        None = 24, SameTag = 2, OtherTag = 1, ModifiedSince = 2, UnmodifiedSince = 1, IfMatch = 1,
        IfRange = 3, OtherIfRange = 1,
    }
    /// An anonymous client has no login, and no field that steers the origin.
    user: User { Known = 1, Anonymous = 1 }
    /// Three clients at once: the same user on one router, or each another on another router.
    crowd: Crowd { One = 10, Alike = 1, Mixed = 2 }
    patience: Patience { Waits = 12, Leaves = 1 }
    /// What other clients of the same router fetch meanwhile, from another origin.
    load: Load { Idle = 60, Burst = 1, SlowReaders = 1 }
}

impl Case {
    pub fn len(&self) -> usize {
        match self.size {
            Size::Empty => 0,
            Size::Small => 2_000,
            Size::Medium => 40_000,
            Size::Long => 200_000,
            Size::Large => 700_000,
            Size::Huge => 3_300_000,
        }
    }

    pub fn uploads(&self) -> bool {
        matches!(self.method, Method::Post | Method::Put)
    }

    pub fn reads(&self) -> bool {
        matches!(self.method, Method::Get | Method::Head)
    }

    /// Whether no connection to the origin can be made once it has changed.
    pub fn goes_away(&self) -> bool {
        matches!(self.state, State::Down | State::Outage)
    }

    /// Whether its name rules out a web page.
    pub fn is_never_page(&self) -> bool {
        matches!(self.url, Url::Deb | Url::Firmware | Url::Index)
    }

    pub fn has_date(&self) -> bool {
        !matches!(self.validators, Validators::None | Validators::Tag)
    }

    pub fn has_several_ranges(&self) -> bool {
        matches!(self.range, Range::Several | Range::Unordered)
    }

    pub fn states_lifetime(&self) -> bool {
        matches!(self.freshness, Freshness::MaxAge | Freshness::Public | Freshness::Expires)
    }

    /// Whether the origin says that what lies behind its login is for all, and so makes it alike.
    pub fn login_is_public(&self) -> bool {
        match self.login {
            Login::Basic => self.freshness == Freshness::Public,
            Login::Cookie => self.states_lifetime(),
            Login::None | Login::Ntlm => false,
        }
    }
}
