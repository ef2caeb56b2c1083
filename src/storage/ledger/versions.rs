//! Removing replaced tables without keeping the ledger's readers waiting.
//!
//! A table's file goes with the last version of the tree that has it. fjall lets go of old versions
//! under a lock that every read takes, and giving back the blocks of one table can take tens of
//! milliseconds. So each version is held here too, until just after fjall has let go of it.

use lsm_tree::{AbstractTree, AnyTree};
use parking_lot::Mutex;

/// A version of the tree, whose type has no public name.
struct Held {
    id: u64,
    _version: Box<dyn Send>,
}

#[derive(Default)]
pub(super) struct HeldVersions(Mutex<Vec<Held>>);

impl HeldVersions {
    /// Holds the current version, and lets go of those that `tree` no longer has.
    pub(super) fn follow(&self, tree: &AnyTree) {
        let current = tree.current_version();
        let id = current.id();
        let earlier = tree.version_free_list_len() as u64;
        let mut held = self.0.lock();
        if held.last().is_none_or(|last| last.id != id) {
            let _version = Box::new(current);
            held.push(Held { id, _version });
        }
        held.retain(|version| version.id + earlier >= id);
    }
}
