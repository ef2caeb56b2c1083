//! A sparse array that grows without moving its elements.

use super::sync::{AtomicPtr, Mutex, Ordering};
use std::marker::PhantomData;
use std::ptr;

/// The pointers to pages are kept in arrays, called shelves, that double in length. Shelf `s` holds
/// 2^s of them, so this many cover every `u32` at any page size.
const SHELVES: usize = 33;

/// An array indexed by `u32`, whose pages of `PAGE` default elements appear on first use.
pub(crate) struct Paged<T, const PAGE: usize> {
    shelves: [AtomicPtr<AtomicPtr<T>>; SHELVES],
    /// Held while a page is made. Threads that fill a table together would otherwise each make
    /// every page, and glibc can seldom use the spare copies again.
    growth: Mutex<()>,
    /// Elements are shared between threads, and made and dropped by any of them.
    owns: PhantomData<std::sync::Arc<T>>,
}

impl<T, const PAGE: usize> Default for Paged<T, PAGE> {
    fn default() -> Self {
        Self {
            shelves: std::array::from_fn(|_| AtomicPtr::new(ptr::null_mut())),
            growth: Mutex::new(()),
            owns: PhantomData,
        }
    }
}

impl<T, const PAGE: usize> Paged<T, PAGE> {
    /// The shelf of `index`, and its page's place on that shelf.
    #[inline(always)]
    fn locate(index: u32) -> (usize, usize) {
        let page = u64::from(index) / PAGE as u64 + 1;
        let shelf = page.ilog2();
        (shelf as usize, (page - (1 << shelf)) as usize)
    }

    /// The element, unless its page was never used.
    #[inline(always)]
    pub(crate) fn get(&self, index: u32) -> Option<&T> {
        Some(&self.page_of(index)?[index as usize % PAGE])
    }

    /// The page that has this element, unless it was never used.
    #[inline(always)]
    pub(crate) fn page_of(&self, index: u32) -> Option<&[T; PAGE]> {
        let (shelf, place) = Self::locate(index);
        // Acquire, twice: pairs with `install`, so what a pointer leads to is initialised.
        let pages = self.shelves[shelf].load(Ordering::Acquire);
        if pages.is_null() {
            return None;
        }
        // SAFETY: the shelf has 2^shelf pointers, `place` is below that, and it lives as long as
        // `self`.
        let page = unsafe { &*pages.add(place) }.load(Ordering::Acquire);
        // SAFETY: a page has `PAGE` elements and lives as long as `self`.
        unsafe { page.cast::<[T; PAGE]>().as_ref() }
    }

    /// The element, making its page if need be.
    #[inline]
    pub(crate) fn ensure(&self, index: u32) -> &T
    where
        T: Default,
    {
        self.get(index).unwrap_or_else(|| self.make(index))
    }

    /// The memory that the pages take.
    pub(crate) fn bytes(&self) -> usize {
        let mut page_count = 0;
        for (shelf, cell) in self.shelves.iter().enumerate() {
            // Acquire: as in `get`.
            let first = cell.load(Ordering::Acquire);
            if first.is_null() {
                continue;
            }
            // SAFETY: as in `get`.
            let pages = unsafe { std::slice::from_raw_parts(first, 1 << shelf) };
            // Relaxed: the pointer is not followed.
            let in_use = pages
                .iter()
                .filter(|page| !page.load(Ordering::Relaxed).is_null());
            page_count += in_use.count();
        }
        page_count * PAGE * size_of::<T>()
    }

    #[cold]
    fn make(&self, index: u32) -> &T
    where
        T: Default,
    {
        let _growth = self.growth.lock();
        let (shelf, place) = Self::locate(index);
        let pages = install(&self.shelves[shelf], 1 << shelf, || {
            AtomicPtr::new(ptr::null_mut())
        });
        // SAFETY: as in `get`; `install` returns no null.
        let page = install(unsafe { &*pages.add(place) }, PAGE, T::default);
        // SAFETY: as in `get`.
        unsafe { &*page.add(index as usize % PAGE) }
    }
}

/// Returns the array in `cell`, first storing one of `len` elements if there is none. The growth
/// lock must be held.
fn install<E>(cell: &AtomicPtr<E>, len: usize, element: impl Fn() -> E) -> *mut E {
    // Relaxed: it changes only under the growth lock.
    let present = cell.load(Ordering::Relaxed);
    if !present.is_null() {
        return present;
    }
    let elements: Box<[E]> = (0..len).map(|_| element()).collect();
    let fresh = Box::into_raw(elements).cast();
    // Release: publishes the elements.
    cell.store(fresh, Ordering::Release);
    fresh
}

/// Takes back what `install` stored.
///
/// # Safety
/// `len` is the length installed, and nobody uses `cell` again.
unsafe fn uninstall<E>(cell: &AtomicPtr<E>, len: usize) -> Option<Box<[E]>> {
    // Relaxed: the owner is being dropped, so no other thread is left.
    let first = cell.load(Ordering::Relaxed);
    // SAFETY: the caller's promise.
    (!first.is_null()).then(|| unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(first, len)) })
}

impl<T, const PAGE: usize> Drop for Paged<T, PAGE> {
    fn drop(&mut self) {
        for (shelf, cell) in self.shelves.iter().enumerate() {
            // SAFETY: shelves are installed with 2^shelf pointers, and `self` is going away.
            let Some(pages) = (unsafe { uninstall(cell, (1_u64 << shelf) as usize) }) else {
                continue;
            };
            for page in &pages {
                // SAFETY: pages are installed with `PAGE` elements.
                drop(unsafe { uninstall(page, PAGE) });
            }
        }
    }
}
