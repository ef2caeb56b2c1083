//! A file system in memory that fails and loses power on demand.

use super::fs::{Dir, File, FileSystem, OpenMode, parent};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A write is torn at these boundaries. Far smaller than a real sector, so that small frames tear
/// too.
const SECTOR: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// This step is half done, and nothing works until [`SimulatedFileSystem::power_cycle`].
    PowerCut,
    /// This step alone fails, half done. A failed sync also forgets what it should have written.
    Once,
    /// From this step on, nothing can grow.
    DiskFull,
    /// This step panics.
    Panic,
}

/// A sort of sync that a test can leave out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SyncOf {
    Files,
    Directories,
}

/// Whether a step needs more of the disk, and so fails when that is full.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Space {
    Grows,
    Same,
}

/// A change to a file's contents.
#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

impl Change {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Write(offset, data) => {
                bytes.resize(bytes.len().max(offset + data.len()), 0);
                bytes[*offset..][..data.len()].copy_from_slice(data);
            }
            Self::Resize(len) => bytes.resize(*len, 0),
        }
    }
}

#[derive(Default)]
struct Inode {
    visible: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
    locked: bool,
}

/// An inode's number, or `None` for a directory.
type Entry = Option<usize>;
/// Names set or removed in one atomic step.
type Relink = Vec<(PathBuf, Option<Entry>)>;

/// The whole simulated disk. What is `visible` is in the system's cache, and what is `durable`
/// outlasts a power cut.
struct World {
    rng: fastrand::Rng,
    inodes: Vec<Inode>,
    visible: BTreeMap<PathBuf, Entry>,
    durable: BTreeMap<PathBuf, Entry>,
    unsynced: Vec<Relink>,
    /// Steps until the fault.
    armed: Option<(u64, Fault)>,
    in_force: Option<Fault>,
    fired: bool,
    /// How many more reads fail.
    failing_reads: u32,
    /// How many more files can be opened, if that is limited.
    openings: Option<u32>,
    skipped_sync: Option<SyncOf>,
    /// The free space that it reports, if that is limited.
    free_bytes: Option<u64>,
}

fn relink(names: &mut BTreeMap<PathBuf, Entry>, changes: &Relink) {
    for (path, entry) in changes {
        match entry {
            Some(entry) => names.extend([(path.clone(), *entry)]),
            None => names.retain(|name, _| !name.starts_with(path)),
        }
    }
}

impl World {
    /// Counts a step that changes something. `Ok(true)` means that it is to be half done, and fail.
    fn step(&mut self, space: Space) -> io::Result<bool> {
        self.alive()?;
        let grows = space == Space::Grows;
        match &mut self.armed {
            Some((0, fault)) => {
                let fault = *fault;
                self.armed = None;
                self.fired = true;
                assert!(fault != Fault::Panic, "an injected panic");
                self.in_force = (fault != Fault::Once).then_some(fault);
                return Ok(fault != Fault::DiskFull || grows);
            }
            Some((steps_left, _)) => *steps_left -= 1,
            None => {}
        }
        if grows && self.in_force == Some(Fault::DiskFull) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        Ok(false)
    }

    fn take_descriptor(&mut self) -> io::Result<()> {
        if let Some(left) = &mut self.openings {
            *left = left
                .checked_sub(1)
                .ok_or(io::Error::from_raw_os_error(libc::EMFILE))?;
        }
        Ok(())
    }

    fn alive(&self) -> io::Result<()> {
        fail_if(self.in_force == Some(Fault::PowerCut))
    }

    fn rename(&mut self, changes: Relink, space: Space) -> io::Result<()> {
        let fails = self.step(space)?;
        if !fails || self.rng.bool() {
            relink(&mut self.visible, &changes);
            self.unsynced.push(changes);
        }
        fail_if(fails)
    }

    fn exists(&self, path: &Path) -> io::Result<Entry> {
        self.alive()?;
        self.visible
            .get(path)
            .copied()
            .ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    /// Makes a random part of an inode's unsynced changes durable, and forgets the rest.
    fn lose_writes(&mut self, inode: usize) {
        let inode = &mut self.inodes[inode];
        for change in inode.unsynced.drain(..) {
            const LOST: u8 = 0;
            const TORN: u8 = 1;
            match (self.rng.u8(..3), &change) {
                (LOST, _) => {}
                (TORN, Change::Write(offset, data)) => {
                    let sector = if data.len() > 1024 { 512 } else { SECTOR };
                    let torn = (0..)
                        .step_by(sector)
                        .zip(data.chunks(sector))
                        .filter(|_| self.rng.bool());
                    for (at, part) in torn {
                        Change::Write(offset + at, part.to_vec()).apply(&mut inode.durable);
                    }
                }
                _ => change.apply(&mut inode.durable),
            }
        }
    }
}

fn fail_if(fails: bool) -> io::Result<()> {
    if fails {
        Err(io::Error::other("an injected failure"))
    } else {
        Ok(())
    }
}

#[derive(Clone)]
pub(crate) struct SimulatedFileSystem(Arc<Mutex<World>>);

impl SimulatedFileSystem {
    /// A disk that holds the empty directory `root`.
    pub(crate) fn new(root: &Path, seed: u64) -> Self {
        let names = BTreeMap::from([(root.to_owned(), None)]);
        Self(Arc::new(Mutex::new(World {
            rng: fastrand::Rng::with_seed(seed),
            inodes: Vec::new(),
            visible: names.clone(),
            durable: names,
            unsynced: Vec::new(),
            armed: None,
            in_force: None,
            fired: false,
            failing_reads: 0,
            openings: None,
            skipped_sync: None,
            free_bytes: None,
        })))
    }

    /// Has `fault` happen after `steps` more steps.
    pub(crate) fn arm(&self, steps: u64, fault: Fault) {
        let mut world = self.0.lock();
        world.armed = Some((steps, fault));
        world.fired = false;
    }

    /// Fails the next `count` reads.
    pub(crate) fn fail_reads(&self, count: u32) {
        self.0.lock().failing_reads = count;
    }

    /// Has the process run out of descriptors after `openings` more, or with `None`, have plenty.
    pub(crate) fn limit_openings(&self, openings: Option<u32>) {
        self.0.lock().openings = openings;
    }

    pub(crate) fn report_free_bytes(&self, bytes: Option<u64>) {
        self.0.lock().free_bytes = bytes;
    }

    pub(crate) fn has_fired(&self) -> bool {
        self.0.lock().fired
    }

    /// Makes syncs of files, or of directories, do nothing, as if they had been left out of the
    /// code.
    pub(crate) fn skip_syncs(&self, skipped: Option<SyncOf>) {
        self.0.lock().skipped_sync = skipped;
    }

    /// Fails everything from now on, as a killed process can do no more.
    pub(crate) fn halt(&self) {
        self.0.lock().in_force = Some(Fault::PowerCut);
    }

    /// Ends any fault, and keeps what the operating system would have in its cache.
    pub(crate) fn recover(&self) {
        let mut world = self.0.lock();
        world.armed = None;
        world.in_force = None;
    }

    /// Ends any fault. Each unsynced write is kept, dropped or torn, and each unsynced name kept or
    /// dropped.
    pub(crate) fn power_cycle(&self) {
        self.recover();
        let world = &mut *self.0.lock();
        for inode in 0..world.inodes.len() {
            world.lose_writes(inode);
            let Inode {
                visible, durable, ..
            } = &mut world.inodes[inode];
            visible.clone_from(durable);
        }
        for changes in std::mem::take(&mut world.unsynced) {
            if world.rng.bool() {
                relink(&mut world.durable, &changes);
            }
        }
        // What was in a directory whose own name is lost goes with it.
        let names = world.durable.clone();
        let root = world.durable.keys().next().cloned().unwrap_or_default();
        world.durable.retain(|path, _| {
            path.ancestors()
                .take_while(|above| above.starts_with(&root))
                .all(|above| names.contains_key(above))
        });
        world.visible = world.durable.clone();
    }

    /// Blocks every operation until the guard drops.
    pub(crate) fn stall(&self) -> impl Drop {
        self.0.lock()
    }
}

struct Handle {
    world: SimulatedFileSystem,
    inode: usize,
}

impl Handle {
    fn change(&self, mut change: Change) -> io::Result<()> {
        let world = &mut *self.world.0.lock();
        let end = match &change {
            Change::Write(offset, data) => offset + data.len(),
            Change::Resize(len) => *len,
        };
        let grows = end > world.inodes[self.inode].visible.len();
        let fails = world.step(if grows { Space::Grows } else { Space::Same })?;
        match &mut change {
            Change::Write(_, data) if fails => data.truncate(world.rng.usize(..=data.len())),
            Change::Resize(_) if fails => return fail_if(true),
            _ => {}
        }
        change.apply(&mut world.inodes[self.inode].visible);
        world.inodes[self.inode].unsynced.push(change);
        fail_if(fails)
    }
}

impl File for Handle {
    fn len(&self) -> io::Result<u64> {
        let world = self.world.0.lock();
        world
            .alive()
            .map(|()| world.inodes[self.inode].visible.len() as u64)
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let mut world = self.world.0.lock();
        world.alive()?;
        if world.failing_reads > 0 {
            world.failing_reads -= 1;
            return fail_if(true);
        }
        let start = offset as usize;
        let stored = world.inodes[self.inode]
            .visible
            .get(start..start + out.len());
        out.copy_from_slice(stored.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(Change::Write(offset as usize, bytes.to_vec()))
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.change(Change::Resize(len as usize))
    }

    fn sync(&self) -> io::Result<()> {
        let world = &mut *self.world.0.lock();
        let fails = world.step(Space::Same)?;
        if fails && world.in_force.is_none() {
            // As on Linux: the pages stay readable, and no later sync writes them.
            world.lose_writes(self.inode);
        } else if !fails && world.skipped_sync != Some(SyncOf::Files) {
            let Inode {
                durable,
                unsynced,
                visible,
                ..
            } = &mut world.inodes[self.inode];
            for change in unsynced.drain(..) {
                change.apply(durable);
            }
            durable.resize(visible.len(), 0);
        }
        fail_if(fails)
    }

    fn try_lock(&self) -> io::Result<bool> {
        let mut world = self.world.0.lock();
        let was_locked = std::mem::replace(&mut world.inodes[self.inode].locked, true);
        Ok(!was_locked)
    }

    fn unlock(&self) -> io::Result<()> {
        self.world.0.lock().inodes[self.inode].locked = false;
        Ok(())
    }

    fn is_at(&self, path: &Path) -> io::Result<bool> {
        Ok(self.world.0.lock().exists(path)? == Some(self.inode))
    }
}

impl FileSystem for SimulatedFileSystem {
    fn free_bytes(&self, _: &Path) -> io::Result<u64> {
        Ok(self.0.lock().free_bytes.unwrap_or(u64::MAX))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.0.lock().exists(path).map(|_| path.to_owned())
    }

    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let mut world = self.0.lock();
        world.take_descriptor()?;
        if mode == OpenMode::Create && !world.visible.contains_key(path) {
            world.exists(parent(path))?;
            world.inodes.push(Inode::default());
            let entry = Some(world.inodes.len() - 1);
            world.rename(vec![(path.to_owned(), Some(entry))], Space::Grows)?;
        }
        let inode = world.exists(path)?.ok_or(io::ErrorKind::IsADirectory)?;
        Ok(Box::new(Handle {
            world: self.clone(),
            inode,
        }))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let mut world = self.0.lock();
        world.take_descriptor()?;
        world.exists(dir)?;
        let children = world
            .visible
            .keys()
            .filter(|path| path.parent() == Some(dir));
        let names = children.filter_map(|path| path.file_name()?.to_str());
        Ok(names.map(str::to_owned).collect())
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        let mut world = self.0.lock();
        world.exists(parent(dir))?;
        if world.visible.contains_key(dir) {
            Err(io::ErrorKind::AlreadyExists.into())
        } else {
            world.rename(vec![(dir.to_owned(), Some(None))], Space::Grows)
        }
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut world = self.0.lock();
        let entry = world.exists(from)?;
        world.rename(
            vec![(from.to_owned(), None), (to.to_owned(), Some(entry))],
            Space::Same,
        )
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut world = self.0.lock();
        world.alive()?;
        // fjall's directory is on the real disk.
        let _usually_missing = std::fs::remove_dir_all(path);
        world.exists(path)?;
        world.rename(vec![(path.to_owned(), None)], Space::Same)
    }

    fn open_dir(&self, dir: &Path) -> io::Result<Box<dyn Dir>> {
        self.0.lock().take_descriptor()?;
        Ok(Box::new(DirHandle {
            world: self.clone(),
            path: dir.to_owned(),
        }))
    }
}

struct DirHandle {
    world: SimulatedFileSystem,
    path: PathBuf,
}

impl Dir for DirHandle {
    fn sync(&self) -> io::Result<()> {
        let world = &mut *self.world.0.lock();
        let fails = world.step(Space::Same)?;
        if !fails && world.skipped_sync != Some(SyncOf::Directories) {
            let is_here = |changes: &mut Relink| {
                changes
                    .iter()
                    .any(|(path, _)| path.parent() == Some(&self.path))
            };
            for changes in world.unsynced.extract_if(.., is_here) {
                relink(&mut world.durable, &changes);
            }
        }
        fail_if(fails)
    }
}
