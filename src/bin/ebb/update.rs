//! `update`: changing some fields of one item.

use crate::args::Usage;
use crate::output::note;
use crate::{fields, input};
use anyhow::{Result, bail, ensure};
use ebbdb::{Db, Schema, Update};

pub(crate) fn run(db: &Db, item: &str, set: &[(String, String)], unset: &[String]) -> Result<()> {
    let schema = db.schema();
    let mut update = Update::new(item);
    let mut remarks = Vec::new();
    for (name, text) in set {
        if unset.contains(name) {
            bail!(Usage::new(format!("{name} is both set and unset")));
        }
        if name == "vector" {
            update = update.vector(input::read_vector(text).map_err(Usage::new)?);
            continue;
        }
        let value = fields::parse(name, text, &schema)?;
        if fields::type_of(name, &schema).is_none() {
            check_new_name(name, &schema)?;
            let field_type = value.field_type();
            remarks.push(format!("{name} is a new field, of the type {field_type}."));
        }
        update = update.set(name, value);
    }
    for name in unset {
        if name == "id" {
            bail!(Usage::new(
                "an item cannot go without its id; use `ebb delete`"
            ));
        }
        if name != "vector" && fields::type_of(name, &schema).is_none() {
            remarks.push(format!("No item has had a field called {name}."));
        }
        update = update.unset(name);
    }
    ensure!(db.update_item(update)?, "there is no item {item:?}");
    remarks.into_iter().for_each(note);
    Ok(())
}

/// A field is for good, so a name that looks like a slip is refused.
fn check_new_name(name: &str, schema: &Schema) -> Result<(), Usage> {
    if name.ends_with(['+', '-']) {
        return Err(Usage::new(format!(
            "--set cannot do {name}=; give the new value"
        )));
    }
    let mut known = schema.fields.iter().map(|(known, _)| known);
    match known.find(|known| known.eq_ignore_ascii_case(name)) {
        Some(known) => Err(Usage::new(format!(
            "there is no field {name:?}; did you mean {known:?}?"
        ))),
        None => Ok(()),
    }
}
