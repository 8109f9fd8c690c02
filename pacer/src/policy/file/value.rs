//! Typed reading of TOML values, with errors that know their place in the text.

use std::borrow::Cow;
use std::net::IpAddr;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::policy::error::quote;
use crate::{Protocol, Rate};

/// A fault at a byte offset of the text.
#[derive(Debug)]
pub(super) struct Misread {
    pub(super) offset: usize,
    pub(super) message: String,
}

/// A value, and the key that it stands under in its usual spelling.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    pub(super) key: &'static str,
    value: &'a Spanned<DeValue<'a>>,
}

/// The fields of `table` in file order. Keys may be in any letter case, and must be `known`.
pub(super) fn fields<'a>(
    table: &'a DeTable<'a>,
    known: &[&'static str],
) -> Result<Vec<Field<'a>>, Misread> {
    let mut entries: Vec<_> = table.iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    let field = |(key, value): (&Spanned<Cow<'_, str>>, _)| {
        let typed = key.get_ref().trim();
        match known.iter().find(|key| key.eq_ignore_ascii_case(typed)) {
            Some(key) => Ok(Field { key, value }),
            None => Err(Misread {
                offset: key.span().start,
                message: format!(
                    "unknown key {}: the keys here are {}",
                    quote(typed),
                    known.join(", ")
                ),
            }),
        }
    };
    entries.into_iter().map(field).collect()
}

/// Refuses a key that is there twice, which TOML allows if the letter case differs.
pub(super) fn distinct(fields: Vec<Field<'_>>) -> Result<Vec<Field<'_>>, Misread> {
    for (at, field) in fields.iter().enumerate() {
        if fields[..at].iter().any(|earlier| earlier.key == field.key) {
            return Err(field.error("is given twice"));
        }
    }
    Ok(fields)
}

impl<'a> Field<'a> {
    pub(super) fn offset(self) -> usize {
        self.value.span().start
    }

    pub(super) fn error(self, cause: impl std::fmt::Display) -> Misread {
        Misread {
            offset: self.offset(),
            message: format!("`{}` {cause}", self.key),
        }
    }

    /// The fields of a table. `example` shows how to write one.
    pub(super) fn table(self, known: &[&'static str], example: &str) -> Result<Vec<Self>, Misread> {
        match self.value.get_ref() {
            DeValue::Table(table) => fields(table, known),
            _ => Err(self.error(format_args!("must be a table, as in {example}"))),
        }
    }

    /// The items of a list, or the one value.
    pub(super) fn items(self) -> Vec<Self> {
        match self.value.get_ref() {
            DeValue::Array(items) => items.iter().map(|value| Self { value, ..self }).collect(),
            _ => vec![self],
        }
    }

    /// A string, trimmed, or a number as text.
    pub(super) fn text(self) -> Result<Cow<'a, str>, Misread> {
        match self.value.get_ref() {
            DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                Err(self.error("has bytes that are not valid text: save the file as UTF-8"))
            }
            DeValue::String(text) => Ok(text.trim().into()),
            DeValue::Integer(n) => Ok(match i128::from_str_radix(n.as_str(), n.radix()) {
                Ok(n) => n.to_string().into(),
                Err(_) => n.as_str().into(),
            }),
            DeValue::Float(number) => Ok(number.as_str().into()),
            DeValue::Boolean(value) => Ok(value.to_string().into()),
            other => Err(self.error(format_args!(
                "takes one value, not this {}",
                other.type_str()
            ))),
        }
    }

    /// The value that goes with one of the `words`, in any letter case.
    pub(super) fn word<T: Copy>(self, words: &[(&str, T)]) -> Result<T, Misread> {
        let text = self.text()?;
        let found = words
            .iter()
            .find(|(word, _)| word.eq_ignore_ascii_case(&text));
        found.map(|&(_, value)| value).ok_or_else(|| {
            let words: Vec<_> = words.iter().map(|&(word, _)| word).collect();
            self.error(format_args!(
                "must be {}, not {}",
                words.join(" or "),
                quote(&text)
            ))
        })
    }

    pub(super) fn rate(self) -> Result<Rate, Misread> {
        self.text()?.parse().map_err(|error| Misread {
            offset: self.offset(),
            message: format!("{error}"),
        })
    }

    /// A whole number. `range` says which, for the message.
    pub(super) fn number<T: std::str::FromStr>(self, range: &str) -> Result<T, Misread> {
        let text = self.text()?;
        text.parse().map_err(|_| {
            self.error(format_args!(
                "must be a whole number from {range}, not {}",
                quote(&text)
            ))
        })
    }

    pub(super) fn protocol(self) -> Result<Protocol, Misread> {
        self.word(&[("tcp", Protocol::Tcp), ("udp", Protocol::Udp)])
    }

    /// A network in CIDR form, or one address.
    pub(super) fn network(self) -> Result<(IpAddr, u8), Misread> {
        let text = self.text()?;
        let parse = || match text.split_once('/') {
            Some((address, len)) => Some((address.trim().parse().ok()?, len.trim().parse().ok()?)),
            None => {
                let address: IpAddr = text.parse().ok()?;
                Some((address, if address.is_ipv4() { 32 } else { 128 }))
            }
        };
        parse().ok_or_else(|| {
            self.error(format_args!(
                "must be an address or a network such as \"198.51.100.0/24\", not {}",
                quote(&text)
            ))
        })
    }
}
