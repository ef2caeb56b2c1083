//! The kinds of signal that files name, and what the new ones are defined as.

use crate::input::{POLARITIES, leaning};
use crate::output::{self, quoted};
use anyhow::{Result, bail};
use ebbdb::{Polarity, Schema, SignalKind};
use std::borrow::Cow;
use unicode_normalization::UnicodeNormalization;

/// The kind of an event that names none.
pub(crate) const DEFAULT_KIND: &str = "view";

/// The kinds of signal, matched without regard to case.
pub(crate) struct Kinds {
    known: Vec<String>,
}

fn folded(name: &str) -> String {
    name.trim().nfkc().flat_map(char::to_lowercase).collect()
}

impl Kinds {
    pub(crate) fn new(schema: &Schema) -> Self {
        Self {
            known: schema
                .signals
                .iter()
                .map(|kind| kind.name.clone())
                .collect(),
        }
    }

    /// The kind's own spelling of `name`, or for a new kind, the spelling that it would get.
    #[inline]
    pub(crate) fn spelling<'n>(&self, name: &'n str) -> Cow<'n, str> {
        if self.known.iter().any(|known| known == name) {
            return name.into();
        }
        let name = folded(name);
        let known = self.known.iter().find(|known| folded(known) == name);
        known.cloned().unwrap_or(name).into()
    }

    pub(super) fn add(&mut self, name: &str) {
        self.known.push(name.to_owned());
    }
}

/// The kinds that an import is first to use.
pub(super) struct NewKinds<'p> {
    /// From `--polarity`.
    polarities: &'p [(String, Polarity)],
    pub(super) kinds: Vec<SignalKind>,
    /// Those whose names say that they are not positive, each with what it more likely is.
    doubts: Vec<(String, Polarity)>,
}

fn name_of(polarity: Polarity) -> &'static str {
    let named = POLARITIES.into_iter().find(|(_, known)| *known == polarity);
    named.map_or("positive", |(name, _)| name)
}

impl<'p> NewKinds<'p> {
    pub(super) fn new(polarities: &'p [(String, Polarity)]) -> Self {
        Self {
            polarities,
            kinds: Vec::new(),
            doubts: Vec::new(),
        }
    }

    fn given(&self, name: &str) -> Option<Polarity> {
        let (_, polarity) = self
            .polarities
            .iter()
            .rfind(|(given, _)| folded(given) == name)?;
        Some(*polarity)
    }

    /// What a new kind of this name would be.
    pub(super) fn definition(&self, name: &str) -> SignalKind {
        SignalKind::new(name).polarity(self.given(name).unwrap_or(Polarity::Positive))
    }

    /// Takes a kind that has been defined. `written` is its name in the file, whose capitals may
    /// show its words.
    pub(super) fn add(&mut self, kind: SignalKind, written: &str) {
        let likely = leaning(written).filter(|&likely| likely != Polarity::Positive);
        if let Some(likely) = likely.filter(|_| self.given(&kind.name).is_none()) {
            self.doubts.push((kind.name.clone(), likely));
        }
        self.kinds.push(kind);
    }

    /// Lists them, or refuses them if some may not be positive.
    pub(super) fn announce(&self, file: &str) -> Result<()> {
        if !self.doubts.is_empty() {
            let names: Vec<&str> = self.doubts.iter().map(|(name, _)| &**name).collect();
            let option = |(name, likely): &(String, Polarity)| {
                format!(
                    "--polarity {}",
                    quoted(&format!("{name}={}", name_of(*likely)))
                )
            };
            let options: Vec<String> = self.doubts.iter().map(option).collect();
            bail!(
                "{file}: a new kind raises its items unless told otherwise, and that looks wrong \
                 for {}; settle it with {}. A kind may be positive, negative or neutral.",
                names.join(", "),
                options.join(" ")
            );
        }
        for (name, polarity) in POLARITIES {
            let kinds = self.kinds.iter().filter(|kind| kind.polarity == polarity);
            let names: Vec<&str> = kinds.map(|kind| &*kind.name).collect();
            if !names.is_empty() {
                output::note(format_args!(
                    "{file}: new kinds, defined as {name}: {}",
                    names.join(", ")
                ));
            }
        }
        Ok(())
    }
}

/// Refuses a `--polarity` that contradicts `schema`, and points out one for a kind that it lacks.
pub(super) fn check_polarities(polarities: &[(String, Polarity)], schema: &Schema) -> Result<()> {
    for (name, polarity) in polarities {
        match schema
            .signals
            .iter()
            .find(|kind| folded(&kind.name) == folded(name))
        {
            Some(kind) if kind.polarity == *polarity => {}
            Some(kind) => bail!(
                "--polarity is for new kinds, and {} is {} already; change it with --schema",
                kind.name,
                name_of(kind.polarity)
            ),
            None => output::warn(format_args!(
                "--polarity has no effect for {name}: no event is of that kind"
            )),
        }
    }
    Ok(())
}
