//! The files that a path stands for: itself, those in a folder, or those in a zip file.

use super::formats;
use super::magic::{self, Magic};
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// The most files for one role.
const FILES: usize = 4096;
/// How deep a folder is searched.
const DEPTH: usize = 16;
/// How the names of files start that come with data and are none.
const PAPERS: [&str; 6] = [
    "readme",
    "license",
    "licence",
    "changelog",
    "manifest",
    "citation",
];

/// An open file, as it is stored.
pub(super) struct Stored {
    pub(super) name: String,
    pub(super) file: File,
    /// Whether it was found in a folder or a zip file, and not named.
    pub(super) is_member: bool,
}

/// `-` is standard input. That, and any pipe, is first copied to a temporary file.
pub(super) fn gather(path: &Path) -> Result<Vec<Stored>> {
    if path.is_dir() {
        return in_folder(path);
    }
    if let Some((archive, member)) = split_at_file(path) {
        let stored = open(archive)?;
        ensure!(
            stored.magic()? == Magic::Zip,
            "could not read {}: {} is no folder",
            path.display(),
            stored.name
        );
        return formats::unzip(&stored, &member.to_string_lossy());
    }
    open(path)?.unpack()
}

/// For a path such as `movies.zip/ratings.csv`, the file and what follows it.
fn split_at_file(path: &Path) -> Option<(&Path, &Path)> {
    let file = path
        .ancestors()
        .skip(1)
        .find(|ancestor| ancestor.is_file())?;
    Some((file, path.strip_prefix(file).ok()?))
}

/// Whether a file or folder of this name, inside another, may hold data. Spark, for one, leaves
/// `_SUCCESS` and `.crc` files beside it.
pub(super) fn may_be_data(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or("").to_lowercase();
    let is_hidden = name.starts_with('.') || (name.starts_with('_') && !name.contains('='));
    !is_hidden && !PAPERS.contains(&&*stem)
}

fn in_folder(folder: &Path) -> Result<Vec<Stored>> {
    let mut paths = Vec::new();
    list(folder, DEPTH, &mut paths)
        .with_context(|| format!("could not read {}", folder.display()))?;
    ensure!(!paths.is_empty(), "{} has no files", folder.display());
    paths.sort();
    let mut members = Vec::new();
    for path in paths {
        let stored = Stored {
            is_member: true,
            ..open(&path)?
        };
        members.extend(stored.unpack()?);
        check_count(members.len())?;
    }
    Ok(members)
}

fn list(folder: &Path, depth_left: usize, paths: &mut Vec<PathBuf>) -> Result<()> {
    ensure!(depth_left > 0, "its folders are more than {DEPTH} deep");
    for entry in std::fs::read_dir(folder)? {
        let entry = entry?;
        let path = entry.path();
        if !may_be_data(&entry.file_name().to_string_lossy()) {
            continue;
        }
        if path.is_dir() {
            list(&path, depth_left - 1, paths)?;
        } else if std::fs::metadata(&path)?.is_file() {
            paths.push(path);
        }
        check_count(paths.len())?;
    }
    Ok(())
}

pub(crate) fn check_count(files: usize) -> Result<()> {
    ensure!(
        files <= FILES,
        "there are more than {FILES} files; import them a part at a time"
    );
    Ok(())
}

fn open(path: &Path) -> Result<Stored> {
    let is_standard_input = path == Path::new("-");
    let name = if is_standard_input {
        "standard input".to_owned()
    } else {
        path.display().to_string()
    };
    let open_or_copy = || {
        if is_standard_input {
            return copy(io::stdin());
        }
        let file = File::open(path)?;
        if file.metadata()?.is_file() {
            Ok(file)
        } else {
            copy(file)
        }
    };
    let file = open_or_copy().with_context(|| format!("could not read {name}"))?;
    Ok(Stored {
        name,
        file,
        is_member: false,
    })
}

/// A temporary file of a stream, which cannot be read twice.
pub(super) fn copy(mut stream: impl Read) -> io::Result<File> {
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut stream, &mut copy)?;
    copy.rewind()?;
    Ok(copy)
}

impl Stored {
    pub(super) fn magic(&self) -> io::Result<Magic> {
        let mut start = [0; magic::START_BYTES];
        let read = self.file.read_at(&mut start, 0)?;
        Ok(Magic::of(&start[..read]))
    }

    fn unpack(self) -> Result<Vec<Self>> {
        match self.magic()? {
            Magic::Zip => formats::unzip(&self, ""),
            _ => Ok(vec![self]),
        }
    }

    /// The values in its folders' names, such as `kind=like`, which the file itself then lacks.
    pub(super) fn partitions(&self) -> Vec<(String, String)> {
        let folders = self
            .name
            .rsplit_once('/')
            .map_or("", |(folders, _)| folders);
        let pairs = folders
            .split('/')
            .filter_map(|folder| folder.split_once('='));
        let present = pairs.filter(|(key, _)| !key.is_empty());
        let decoded = |value: &str| {
            if value == "__HIVE_DEFAULT_PARTITION__" {
                String::new()
            } else {
                percent_decoded(value)
            }
        };
        present
            .map(|(key, value)| (key.to_owned(), decoded(value)))
            .collect()
    }
}

fn percent_decoded(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next().unwrap_or("").as_bytes().to_vec();
    for piece in pieces {
        match piece
            .get(..2)
            .and_then(|digits| u8::from_str_radix(digits, 16).ok())
        {
            Some(byte) => bytes.extend([byte].iter().chain(&piece.as_bytes()[2..])),
            None => bytes.extend(b"%".iter().chain(piece.as_bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
