//! The config file. Each key becomes the flag of its name, so the two cannot drift apart.

use std::error::Error as _;
use std::ffi::OsString;
use std::fmt::Display;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use cache_core::{Settings, Signer, nearest};
use clap::{ArgAction, Args};
use ed25519_dalek::SigningKey;
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml_parser::lexer::TokenKind;

use super::flags::Flags;
use super::keys::{SECRET, unhex};
use crate::json::{Token, decode as from_tokens};
use crate::os::input::read_file;
use crate::pins::{PinSpec, limits};
use crate::rules::treatment::Rule;

/// Flags that mean nothing in a file.
const NOT_KEYS: [&str; 3] = ["config", "check", "print-settings"];

const MAX_LEN: u64 = 2 << 20;

/// The most words, signs, spaces and line ends. The parser takes memory for each, however short.
const MAX_TOKENS: usize = 200_000;

/// What a sign counts as that can begin a table.
const TABLE_TOKENS: usize = 8;

/// The most values of a flag or a key that can be repeated.
pub(super) const MAX_REPEATS: usize = limits::MAX_PINS;

/// The longest file of a key, which has 80 bytes.
const MAX_FILE: u64 = 4 << 10;

#[derive(Default)]
pub(super) struct File {
    /// By their long names.
    pub flags: Vec<(String, OsString)>,
    pub rules: Vec<Rule>,
    pub pins: Vec<PinSpec>,
}

/// Where in the text something is wrong, and what.
type Mistake = (Range<usize>, String);

pub(super) fn read(path: &Path) -> Result<File> {
    let name = path.display();
    let bytes =
        read_file(path, MAX_LEN).with_context(|| format!("cannot read the config file {name}"))?;
    let text = text_of(&bytes, &name)?;
    drop(bytes);
    parse(&text)
        .map_err(|(span, what)| anyhow!("{name}:{}: {what}", line_at(text.as_bytes(), span.start)))
}

/// The text of the file `name`, however an editor has saved it. Its lines end in a line feed.
pub(crate) fn text_of(bytes: &[u8], name: &dyn Display) -> Result<String> {
    decode(bytes).map_err(|line| {
        anyhow!("{name}:{line}: this is not UTF-8 or UTF-16; save the file as UTF-8")
    })
}

fn line_at(text: &[u8], offset: usize) -> usize {
    text.iter().take(offset).filter(|&&byte| byte == b'\n').count() + 1
}

/// UTF-8 or UTF-16, with or without a byte-order mark. The error is a line number.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| 1_usize)
    };
    // These files start with ASCII, so a zero byte gives the order away.
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map_err(|error| line_at(bytes, error.valid_up_to()))?.to_owned(),
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn check_size(text: &str) -> Result<(), Mistake> {
    let mut count = 0;
    for token in toml_parser::Source::new(text).lex() {
        let may_begin_table = matches!(token.kind(), TokenKind::Dot | TokenKind::LeftCurlyBracket);
        count += if may_begin_table { TABLE_TOKENS } else { 1 };
        if count > MAX_TOKENS {
            let limits = format!("{MAX_TOKENS} words and signs, and each key {MAX_REPEATS} values");
            return Err((token.span().start()..text.len(), format!("a file may have {limits}")));
        }
    }
    Ok(())
}

fn parse(text: &str) -> Result<File, Mistake> {
    check_size(text)?;
    let table = DeTable::parse(text).map_err(|error| {
        let (span, what) = (error.span().unwrap_or_default(), error.message().replace('\n', " "));
        let line = text.lines().nth(line_at(text.as_bytes(), span.start) - 1).unwrap_or_default();
        let hint = if line.chars().any(|c| c.is_whitespace() && !c.is_ascii()) {
            "the line has a space that is not a plain one: type it again"
        } else if what.contains("duplicate") {
            "give several values as a list, such as [\"a\", \"b\"]"
        } else {
            "text, sizes and times go in straight quotes, such as memory = \"64M\""
        };
        (span, format!("{what} ({hint})"))
    })?;
    let mut file = File::default();
    for (key, value) in table.into_inner() {
        let name = key.get_ref().to_lowercase().replace('_', "-");
        match value.get_ref() {
            DeValue::Array(all) if all.len() > MAX_REPEATS => {
                let what = format!("`{name}` may be given at most {MAX_REPEATS} times");
                return Err((all[MAX_REPEATS].span(), what));
            }
            _ if name == "rule" => file.rules = rules(value)?,
            it if name == "pin" && has_tables(it) => {
                file.pins = tables(value, "pin")?.into_iter().map(Spanned::into_inner).collect();
            }
            DeValue::Table(settings) => {
                for (setting, value) in settings {
                    file.add_setting(&name, setting.get_ref(), value)
                        .map_err(|what| (setting.span(), what))?;
                }
            }
            _ => file.add_flag(&name, &value).map_err(|what| (key.span(), what))?,
        }
    }
    Ok(file)
}

fn has_tables(value: &DeValue) -> bool {
    value.is_table()
        || value.as_array().is_some_and(|all| all.iter().any(|it| it.get_ref().is_table()))
}

/// The `[[name]]` tables.
fn tables<T: DeserializeOwned>(
    value: Spanned<DeValue>,
    name: &str,
) -> Result<Vec<Spanned<T>>, Mistake> {
    let span = value.span();
    if value.get_ref().is_table() {
        return Err((span, format!("write [[{name}]] with two brackets, once for each {name}")));
    }
    let Some(all) = value.get_ref().as_array() else {
        return Err((span, format!("write each {name} as a [[{name}]] table")));
    };
    let table = |table: &Spanned<DeValue>| {
        let mut tokens = Vec::new();
        push_tokens(table, &mut tokens);
        let (mut tokens, mut at) = (tokens.into_iter(), table.span());
        let read = from_tokens(&mut || {
            let (token, span) = tokens.next().unzip();
            at = span.unwrap_or(table.span());
            Ok(token)
        });
        let read = read.map_err(|error| (at, format!("in [[{name}]]: {error}")))?;
        Ok(Spanned::new(table.span(), read))
    };
    all.iter().map(table).collect()
}

/// The parser has bounded the depth.
fn push_tokens(value: &Spanned<DeValue>, tokens: &mut Vec<(Token, Range<usize>)>) {
    let last = match value.get_ref() {
        DeValue::String(text) => Token::Text(text.to_string()),
        DeValue::Integer(number) => Token::number(number.as_str(), number.radix()),
        DeValue::Boolean(yes) => Token::Bool(*yes),
        DeValue::Float(_) | DeValue::Datetime(_) => Token::Other(value.get_ref().type_str()),
        DeValue::Array(all) => {
            tokens.push((Token::List, value.span()));
            all.iter().for_each(|it| push_tokens(it, tokens));
            Token::End
        }
        DeValue::Table(table) => {
            tokens.push((Token::Map, value.span()));
            for (key, value) in table {
                tokens.push((Token::Text(key.get_ref().to_string()), key.span()));
                push_tokens(value, tokens);
            }
            Token::End
        }
    };
    tokens.push((last, value.span()));
}

fn rules(value: Spanned<DeValue>) -> Result<Vec<Rule>, Mistake> {
    let rules = tables::<Rule>(value, "rule")?;
    if let Some((rule, fault)) = rules.iter().find_map(|it| Some((it, it.get_ref().fault()?))) {
        return Err((rule.span(), fault.into()));
    }
    Ok(rules.into_iter().map(Spanned::into_inner).collect())
}

/// A value as it would be typed after a flag.
fn scalar(value: &Spanned<DeValue>) -> Result<String, String> {
    match value.get_ref() {
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => Ok(number.to_string()),
        DeValue::Float(number) => Ok(number.to_string()),
        DeValue::Boolean(yes) => Ok(yes.to_string()),
        other => Err(format!("this takes one value, and not {}", other.type_str())),
    }
}

fn is_key(name: &str) -> bool {
    !NOT_KEYS.contains(&name) && command().get_arguments().any(|flag| flag.get_long() == Some(name))
}

impl File {
    fn add_flag(&mut self, name: &str, value: &Spanned<DeValue>) -> Result<(), String> {
        let command = command();
        let keys = || command.get_arguments().filter(|flag| flag.get_long().is_some_and(is_key));
        let Some(flag) = keys().find(|flag| flag.get_long() == Some(name)) else {
            let known = keys()
                .filter_map(clap::Arg::get_long)
                .chain(["rule"])
                .chain(Settings::KEYS.iter().copied());
            let nearest = nearest(name, known).unwrap_or_default();
            return Err(format!(
                "there is no key `{}`; the nearest is `{nearest}`",
                name.escape_debug()
            ));
        };
        let values = match (flag.get_action(), value.get_ref()) {
            (ArgAction::SetTrue, DeValue::Boolean(yes)) => Vec::from_iter(yes.then_some(None)),
            (ArgAction::SetTrue, _) => {
                return Err(format!("`{name}` is true or false, with no quotes"));
            }
            (ArgAction::Append, DeValue::Array(values)) => {
                values.iter().map(|value| scalar(value).map(Some)).collect::<Result<_, _>>()?
            }
            _ => vec![Some(scalar(value)?)],
        };
        let mut parser = command.clone();
        for value in values {
            let word = word(name, value.as_deref());
            if let Err(error) = parser.try_get_matches_from_mut([&word]) {
                let value = value.unwrap_or_default();
                return Err(match error.source() {
                    Some(why) => format!("{value:?} will not do for `{name}`: {why}"),
                    None => one_line(&error),
                });
            }
            self.flags.push((name.to_owned(), word));
        }
        Ok(())
    }

    fn add_setting(
        &mut self,
        table: &str,
        name: &str,
        value: &Spanned<DeValue>,
    ) -> Result<(), String> {
        let name = name.to_lowercase().replace('_', "-");
        let key = format!("{table}.{name}");
        if is_key(&name) && !Settings::KEYS.contains(&key.as_str()) {
            return Err(format!(
                "`{name}` is inside [{table}] here; move it above the first table"
            ));
        }
        let value = scalar(value)?;
        Settings::default().set(&key, &value).map_err(|error| error.to_string())?;
        self.flags.push(("set".to_owned(), word("set", Some(format!("{key}={value}")))));
        Ok(())
    }
}

pub(super) fn command() -> clap::Command {
    Flags::augment_args(clap::Command::new("cache-user").no_binary_name(true))
}

/// A flag as one word, so that no value is taken for another flag.
pub(super) fn word(name: &str, value: Option<impl Into<OsString>>) -> OsString {
    let mut word = OsString::from(format!("--{name}"));
    if let Some(value) = value {
        word.extend([OsString::from("="), value.into()]);
    }
    word
}

/// One of clap's errors without its usage, as one line.
pub(crate) fn one_line(error: &clap::Error) -> String {
    let text = error.render().to_string();
    let lines = text
        .lines()
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let lines: Vec<_> = lines.map(str::trim).filter(|line| !line.is_empty()).collect();
    let line = lines.join(" ").replace(" tip: ", "; ");
    line.strip_prefix("error: ").unwrap_or(&line).to_owned()
}

pub(crate) fn read_secret(path: &Path) -> Result<Signer> {
    let name = path.display();
    let text = read_file(path, MAX_FILE).with_context(|| format!("cannot read the key {name}"))?;
    let bytes = unhex(&text_of(&text, &name)?, SECRET)
        .with_context(|| format!("{name} is not a secret key from `keygen`"))?;
    Ok(Signer(SigningKey::from_bytes(&bytes)))
}
