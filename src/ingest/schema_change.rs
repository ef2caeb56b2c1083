//! Working out the schema that a batch needs.

use crate::model::{
    Batch, Error, FieldOwner, ItemPart, Mutation, Registry, Result, Schema, TAGS, Value,
};
use std::borrow::Cow;

/// Whether a kind's scores could be recounted from the history, as new half-lives need.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum HistoryState {
    CanRecount,
    HasDroppedEvents,
}

/// The schema that `batch` needs: its own definitions, and the fields that it is first to use.
///
/// It is borrowed from `current` if the batch changes nothing.
pub(crate) fn schema_for<'r>(
    batch: &Batch,
    current: &'r Registry,
    history: HistoryState,
) -> Result<Cow<'r, Registry>> {
    let mut registry = Cow::Borrowed(current);
    if batch.mutations().next().is_none() {
        return Ok(registry);
    }
    let definitions = || {
        batch.mutations().filter_map(|mutation| match mutation {
            Mutation::Define { schema } => Some(schema),
            _ => None,
        })
    };
    // Declared types come first, then those that values imply, then what is built on fields.
    for schema in definitions() {
        registry.to_mut().extend(&Schema {
            fields: schema.fields.clone(),
            attributes: schema.attributes.clone(),
            settings: schema.settings.clone(),
            ..Schema::new()
        })?;
    }
    for mutation in batch.mutations() {
        match mutation {
            Mutation::PutItem { item } => {
                declare(&mut registry, FieldOwner::Item, &item.fields)?;
                declare_dimensions(&mut registry, item.vector.as_deref())?;
            }
            Mutation::UpdateItem { update } => {
                for (name, value) in &update.values {
                    if let Some(value) = value
                        && !registry.part(name).is_ok_and(ItemPart::is_built_in)
                    {
                        declare(&mut registry, FieldOwner::Item, [(name, value)])?;
                    }
                }
                declare_dimensions(&mut registry, update.vector.as_deref())?;
            }
            Mutation::PutUser { attributes, .. } => {
                declare(&mut registry, FieldOwner::User, attributes)?;
            }
            _ => {}
        }
    }
    for mutation in batch.mutations() {
        match mutation {
            Mutation::Define { schema } => registry.to_mut().extend(schema)?,
            Mutation::Undefine { definition, name } if registry.defines(*definition, name) => {
                registry.to_mut().remove(*definition, name);
            }
            _ => {}
        }
    }
    if history == HistoryState::HasDroppedEvents {
        refuse_new_half_lives(current, &registry)?;
    }
    Ok(registry)
}

fn refuse_new_half_lives(current: &Registry, next: &Registry) -> Result<()> {
    for (old, new) in current.kinds.iter().zip(&next.kinds) {
        if old.half_lives != new.half_lives {
            let problem = format!(
                "those of {:?} cannot change once retention has dropped events; define a new kind",
                old.name
            );
            return Err(Error::invalid("half-life", problem));
        }
    }
    Ok(())
}

/// Makes sure that the schema has these fields, copying it only if it must change.
fn declare<'v>(
    registry: &mut Cow<'_, Registry>,
    owner: FieldOwner,
    values: impl IntoIterator<Item = (&'v String, &'v Value)>,
) -> Result<()> {
    for (name, value) in values {
        let is_declared = match Registry::find(registry.fields_of(owner), name) {
            // Tags have a setter of their own, so `declare` is left to refuse a field of that name.
            Some((TAGS, _)) if owner == FieldOwner::Item => false,
            Some((_, fixed)) => fixed.holds(value.field_type()),
            None => false,
        };
        if !is_declared {
            registry.to_mut().declare(owner, name, value.field_type())?;
        }
    }
    Ok(())
}

/// Has the first vector fix the length of all.
fn declare_dimensions(registry: &mut Cow<'_, Registry>, vector: Option<&[f32]>) -> Result<()> {
    if let Some(vector) = vector
        && registry.settings.dimensions.is_none()
    {
        let implied = Schema::new().vector_dimensions(vector.len());
        registry.to_mut().extend(&implied)?;
    }
    Ok(())
}
