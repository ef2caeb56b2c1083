//! The names of the kinds of edge, in files and in arguments.

use ebbdb::EdgeKind;

const EDGE_KINDS: [(&str, EdgeKind); 4] = [
    ("follow", EdgeKind::Follow),
    ("block", EdgeKind::Block),
    ("mute", EdgeKind::Mute),
    ("hide", EdgeKind::Hide),
];

/// Reads a kind in any case, and with or without a final "s".
pub(crate) fn edge_kind(name: &str) -> Result<EdgeKind, String> {
    let singular = name.trim().trim_end_matches(['s', 'S']);
    match EDGE_KINDS
        .into_iter()
        .find(|(known, _)| known.eq_ignore_ascii_case(singular))
    {
        Some((_, kind)) => Ok(kind),
        None => Err(format!("{name:?} is not follow, block, mute or hide")),
    }
}

pub(crate) fn edge_name(kind: EdgeKind) -> Option<&'static str> {
    let (name, _) = EDGE_KINDS.into_iter().find(|(_, known)| *known == kind)?;
    Some(name)
}
