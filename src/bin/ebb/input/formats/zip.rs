//! The files in a zip file.

use crate::input::magic::EXPORT;
use crate::input::stored::{self, Stored};
use anyhow::{Context, Result, bail};
use std::io::BufReader;
use zip::ZipArchive;

/// Files that show a zip file to be a document, each with what it is.
const DOCUMENTS: [(&str, &str); 4] = [
    ("xl/workbook.xml", "an Excel workbook (xlsx)"),
    ("[Content_Types].xml", "an Office document"),
    ("META-INF/manifest.xml", "an OpenDocument file (ods)"),
    ("Index/Document.iwa", "a Numbers document"),
];
/// How many of its files an error lists.
const SHOWN: usize = 10;

/// Unpacks into temporary files the file or the folder called `wanted`, or all if that is empty.
pub(in crate::input) fn unzip(archive: &Stored, wanted: &str) -> Result<Vec<Stored>> {
    unpack(archive, wanted).with_context(|| format!("could not read {}", archive.name))
}

fn unpack(archive: &Stored, wanted: &str) -> Result<Vec<Stored>> {
    let mut zip = ZipArchive::new(BufReader::new(&archive.file))
        .context("it is a zip file that is damaged or cut short")?;
    for (file, document) in DOCUMENTS {
        if zip.index_for_name(file).is_some() {
            bail!("it is {document}; {EXPORT}");
        }
    }
    let mut names = Vec::new();
    for name in zip.file_names() {
        names.push(name?.into_owned());
    }
    names.retain(|name| !name.ends_with('/'));
    names.sort();

    let chosen = choose(&names, wanted);
    if chosen.is_empty() {
        let shown = names[..names.len().min(SHOWN)].join(", ");
        match wanted {
            "" => bail!("it has no files of data: {shown}"),
            _ => bail!("it has no {wanted}, only {shown}"),
        }
    }
    stored::check_count(chosen.len())?;
    let mut members = Vec::new();
    for name in &chosen {
        let member = zip
            .by_name(name)
            .with_context(|| format!("{name} must be unpacked first"))?;
        let file = stored::copy(member)
            .with_context(|| format!("could not unpack {name} into a temporary file"))?;
        members.push(Stored {
            name: format!("{}/{name}", archive.name),
            file,
            is_member: true,
        });
    }
    Ok(members)
}

/// The folders above what is `wanted` need not be given.
fn choose<'n>(names: &'n [String], wanted: &str) -> Vec<&'n String> {
    if let Some(exactly) = names.iter().find(|name| *name == wanted) {
        return vec![exactly];
    }
    let is_wanted =
        |name: &str| wanted.is_empty() || format!("/{name}/").contains(&format!("/{wanted}/"));
    let is_data = |name: &str| {
        name.trim_start_matches("./")
            .split('/')
            .all(stored::may_be_data)
    };
    names
        .iter()
        .filter(|name| is_wanted(name) && is_data(name))
        .collect()
}
