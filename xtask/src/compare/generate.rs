//! Draws cases from a seed, and writes and reads them as `NAME=VALUE,...`.

use std::fmt;
use std::str::FromStr;

use super::case::*;
use super::dimension::kebab;

impl Default for Case {
    fn default() -> Self {
        Self::from_indexes(&[])
    }
}

impl Case {
    /// Each dimension is hashed by its name, so a new one leaves the others' draws as they were.
    pub fn generate(seed: u64, number: u64) -> Self {
        let draws = Self::DIMENSIONS.iter().map(|dimension| {
            let hash = blake3::hash(format!("{seed} {number} {}", dimension.name).as_bytes());
            let random = u32::from_le_bytes(*hash.as_bytes().first_chunk().expect("32 bytes"));
            let weights = dimension.values.iter().enumerate();
            let lots: Vec<_> = weights.flat_map(|(index, it)| vec![index; it.1 as usize]).collect();
            lots[random as usize % lots.len()]
        });
        Self::from_indexes(&draws.collect::<Vec<_>>()).settled()
    }

    /// Resets what has no effect, cannot be done, or would leave the bare run to chance.
    pub fn settled(mut self) -> Self {
        loop {
            let before = self;
            self.settle_once();
            if self == before {
                return self;
            }
        }
    }

    fn settle_once(&mut self) {
        let default = Self::default();
        macro_rules! reset {
            ($($field:ident),+ if $condition:expr) => {
                if $condition { $(self.$field = default.$field;)+ }
            };
        }
        let (get, once) = (self.method == Method::Get, self.state == State::Once);
        let never_ends = matches!(self.pace, Pace::Endless | Pace::Silent);
        let ntlm = self.login == Login::Ntlm;

        reset!(host if self.way == Way::Mirror);
        reset!(host if self.host == Host::Unknown && self.way != Way::Intercept);
        // A mirror must resolve dots, or they would lead out of its folder.
        reset!(spelling if self.spelling == Spelling::Dots && self.way == Way::Mirror);
        reset!(spelling if self.url == Url::Probe);
        reset!(pace if self.pace != Pace::SlowHead && !get);
        reset!(earlier, redirect, login, extra if self.pace == Pace::Silent);
        reset!(earlier_user, earlier_place if self.earlier == Earlier::Nothing);
        reset!(state if self.earlier == Earlier::Nothing && !once);
        let is_plain = get && (self.range, self.condition) == (Range::None, Condition::None);
        reset!(state if self.state == State::Portal && !(is_plain && self.is_never_page()));
        reset!(crowd if once);
        // Their origin would show that the uplink works.
        reset!(load if self.goes_away());
        reset!(vary if self.steering == Steering::None);
        reset!(user if self.steering == Steering::None && self.login == Login::None);
        reset!(redirect if self.redirect == Redirect::OtherHost && self.login != Login::None);
        reset!(size, encoding, range, condition, status, patience if never_ends);
        reset!(size, framing, encoding, pace, range if self.status == Status::NoContent);
        reset!(encoding if matches!(self.size, Size::Empty | Size::Huge));
        reset!(range, patience, pace if self.size == Size::Empty);
        // A range of an empty file may get a 200 or a 416.
        reset!(earlier if self.earlier == Earlier::Start && self.size == Size::Empty);
        // Nobody can tell that such a body was cut.
        reset!(framing if self.pace == Pace::Cut && self.framing == Framing::Close);
        reset!(patience if self.pace == Pace::Cut || self.has_several_ranges() || !get);
        reset!(patience if self.size == Size::Small);
        // The start of a 200 and the start of a range cannot be compared.
        reset!(patience if self.range != Range::None && self.ranges == Ranges::Ignored);
        reset!(earlier if self.earlier == Earlier::Start && self.status == Status::NoContent);
        // A server that old knows no interim response.
        reset!(expect if self.head == HeadStyle::Icy);
        reset!(upload, expect, limit if !self.uploads());
        reset!(range if !get);
        reset!(condition if !self.reads());

        let if_range = matches!(self.condition, Condition::IfRange | Condition::OtherIfRange);
        let one_strong_tag = matches!(self.validators, Validators::Tag | Validators::Both)
            && (self.encoding, self.steering) == (Encoding::Identity, Steering::None);
        reset!(condition if if_range && self.range == Range::None);
        reset!(condition if self.condition == Condition::IfMatch && !one_strong_tag);
        reset!(condition if self.condition == Condition::SameTag
            && self.validators == Validators::Unstable);
        reset!(fields if self.fields == Fields::Http10
            && (ntlm || self.uploads() || self.pace == Pace::Cut));

        let unusual = never_ends
            || self.patience == Patience::Leaves
            || self.head == HeadStyle::Icy
            || self.fields == Fields::Http10;
        let downloader = matches!(self.program, Program::Wget | Program::Aria2);
        reset!(program if unusual || (downloader && (!get || ntlm)));
        reset!(program if self.program == Program::Aria2 && once);
        let downloader = matches!(self.program, Program::Wget | Program::Aria2);
        reset!(condition, accept if downloader);
        // With no cache these go wrong in the program itself: aria2c cannot resume into a chunked
        // response, and curl cannot send a chunked upload again.
        reset!(framing if self.program == Program::Aria2 && self.range != Range::None);
        reset!(upload if self.program == Program::Curl
            && self.upload == Upload::Chunked
            && (ntlm || self.redirect != Redirect::None));
        reset!(range if downloader && self.range != Range::Resume);
    }

    /// Whether it has every value of `other` that is not a default.
    pub fn includes(&self, other: &Self) -> bool {
        self.indexes().iter().zip(other.indexes()).all(|(&own, other)| other == 0 || own == other)
    }
}

impl fmt::Display for Case {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let set = Self::DIMENSIONS.iter().zip(self.indexes()).filter(|&(_, index)| index != 0);
        let set: Vec<_> =
            set.map(|(it, index)| kebab(it.name) + "=" + &kebab(it.values[index].0)).collect();
        formatter.write_str(&if set.is_empty() { "way=proxy".into() } else { set.join(",") })
    }
}

impl FromStr for Case {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let find = |name: &str, names: Vec<String>| {
            let found = names.iter().position(|known| known == name);
            found.ok_or_else(|| format!("\"{name}\" is none of {}", names.join(", ")))
        };
        let mut indexes = Self::default().indexes();
        for pair in text.split(',') {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let at = find(name, Self::DIMENSIONS.iter().map(|it| kebab(it.name)).collect())?;
            let values = Self::DIMENSIONS[at].values.iter();
            indexes[at] = find(value, values.map(|it| kebab(it.0)).collect())?;
        }
        let case = Self::from_indexes(&indexes);
        if case != case.settled() {
            return Err(format!("these values do not go together; try {}", case.settled()));
        }
        Ok(case)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_always_gives_the_same_cases_and_another_seed_gives_others() {
        let cases = |seed| (0..20).map(|number| Case::generate(seed, number)).collect::<Vec<_>>();
        assert_eq!(cases(1), cases(1));
        assert!(cases(1).iter().all(|case| !cases(2).contains(case)));
    }

    #[test]
    fn every_value_of_every_dimension_is_drawn() {
        let cases: Vec<_> = (0..2_000).map(|number| Case::generate(1, number).indexes()).collect();
        for (at, dimension) in Case::DIMENSIONS.iter().enumerate() {
            for (index, (value, _)) in dimension.values.iter().enumerate() {
                assert!(cases.iter().any(|case| case[at] == index), "{} {value}", dimension.name);
            }
        }
    }

    #[test]
    fn a_printed_case_reads_back() {
        for case in (0..200).map(|number| Case::generate(3, number)).chain([Case::default()]) {
            assert_eq!(case.to_string().parse(), Ok(case));
        }
    }

    #[test]
    fn a_wrong_case_is_refused_with_the_choices() {
        assert!("way=air".parse::<Case>().unwrap_err().contains("proxy, intercept, mirror"));
        assert!("url=deb,expect=continue".parse::<Case>().unwrap_err().ends_with("try url=deb"));
    }
}
