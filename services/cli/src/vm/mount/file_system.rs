//! A state as the kernel sees it: one folder of files that cannot be changed.

use std::{ffi::OsStr, io, sync::Arc, time::Duration};

use cloudlet_sdk::states::StateFile;
use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo,
    KernelConfig, LockOwner, Mode, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyWrite, Request,
    SecurityContext, SetAttr, Whence, WriteFlags,
};
use parking_lot::Mutex;
use rustix::process::{getgid, getuid};

use super::reads::{Destination, Reads};

/// Nothing ever changes.
const VALID_FOR: Duration = Duration::from_secs(365 * 24 * 3600);

/// The files' inodes follow the folder's.
const FIRST_FILE: u64 = INodeNo::ROOT.0 + 1;

/// Programs that copy a file read this much at a time.
const BLOCK_SIZE: u32 = 128 * 1024;

pub(super) struct StateFiles {
    reads: Arc<Reads>,
    /// The permission to read, for those who have it.
    mode: u16,
    /// How often each file is open.
    opens: Mutex<Vec<usize>>,
}

impl StateFiles {
    pub(super) fn new(reads: Arc<Reads>, is_for_all: bool) -> Self {
        let opens = vec![0; reads.reader.state().files.len()].into();
        Self { reads, mode: if is_for_all { 0o444 } else { 0o400 }, opens }
    }

    fn files(&self) -> &[StateFile] {
        &self.reads.reader.state().files
    }

    /// The place in the state of the file with this inode.
    fn place(&self, inode: INodeNo) -> Option<usize> {
        let place = usize::try_from(inode.0.checked_sub(FIRST_FILE)?).ok()?;
        (place < self.files().len()).then_some(place)
    }

    /// Those of a file, or else of the folder.
    fn attributes(&self, file: Option<usize>) -> FileAttr {
        let size = file.map_or(0, |file| self.files()[file].size);
        let holes = file.iter().flat_map(|&file| self.reads.reader.holes(file));
        let created = self.reads.reader.state().created;
        FileAttr {
            ino: file.map_or(INodeNo::ROOT, inode),
            size,
            blocks: holes
                .fold(size, |rest, hole| rest.saturating_sub(hole.end - hole.start))
                .div_ceil(512),
            atime: created,
            mtime: created,
            ctime: created,
            crtime: created,
            kind: if file.is_some() { FileType::RegularFile } else { FileType::Directory },
            perm: if file.is_some() { self.mode } else { self.mode | self.mode >> 2 },
            nlink: if file.is_some() { 1 } else { 2 },
            uid: getuid().as_raw(),
            gid: getgid().as_raw(),
            rdev: 0,
            blksize: BLOCK_SIZE,
            flags: 0,
        }
    }
}

fn inode(file: usize) -> INodeNo {
    INodeNo(FIRST_FILE + file as u64)
}

impl Filesystem for StateFiles {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // The kernel would read around every page that a guest touches. The mount reads ahead itself.
        _ = config.set_max_readahead(4096);
        Ok(())
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.files().iter().position(|file| *file.name == *name) {
            Some(file) => reply.entry(&VALID_FOR, &self.attributes(Some(file)), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&VALID_FOR, &self.attributes(self.place(inode)));
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let folders = [".", ".."].map(|name| (INodeNo::ROOT, FileType::Directory, name));
        let files = self.files().iter().enumerate();
        let files =
            files.map(|(place, file)| (inode(place), FileType::RegularFile, file.name.as_str()));
        for ((inode, kind, name), next) in
            folders.into_iter().chain(files).zip(1..).skip(offset as usize)
        {
            if reply.add(inode, next, kind, name) {
                break;
            }
        }
        reply.ok();
    }

    /// QEMU opens a guest's memory for writing even if it maps it privately, so that is allowed.
    /// Direct I/O then has the kernel refuse a shared mapping, whose changes others would see.
    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let Some(file) = self.place(inode) else { return reply.error(Errno::EISDIR) };
        let mut how = match flags.acc_mode() {
            OpenAccMode::O_RDONLY => FopenFlags::empty(),
            OpenAccMode::O_RDWR => FopenFlags::FOPEN_DIRECT_IO,
            OpenAccMode::O_WRONLY => return reply.error(Errno::EROFS),
        };
        let opens = &mut self.opens.lock()[file];
        // Pages that were turned down stay in the cache as blanks, which are then read one by one.
        match *opens {
            0 => self.reads.forget(file),
            _ => how |= FopenFlags::FOPEN_KEEP_CACHE,
        }
        *opens += 1;
        reply.opened(FileHandle(0), how);
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        if let Some(file) = self.place(inode) {
            self.opens.lock()[file] -= 1;
        }
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let Some(file) = self.place(inode) else { return reply.error(Errno::EISDIR) };
        let range = offset..offset.saturating_add(size.into()).min(self.files()[file].size);
        if range.is_empty() {
            return reply.data(&[]);
        }
        // The kernel names the owner of locks only in a read that bypasses its cache.
        let destination =
            if owner.is_some() { Destination::Program } else { Destination::PageCache };
        self.reads.answer(file, range, destination, reply);
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        whence: Whence,
        reply: ReplyLseek,
    ) {
        let Some(file) = self.place(inode) else { return reply.error(Errno::EISDIR) };
        let size = self.files()[file].size;
        let holes = self.reads.reader.holes(file);
        let next_hole = holes.get(holes.partition_point(|hole| hole.end <= offset));
        let found = match whence {
            Whence::Hole => next_hole.map_or(size, |hole| hole.start.max(offset)),
            _ => next_hole.filter(|hole| hole.start <= offset).map_or(offset, |hole| hole.end),
        };
        match offset < size && (found < size || whence == Whence::Hole) {
            true => reply.offset(found),
            false => reply.error(Errno::ENXIO),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        _: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        reply.error(Errno::EROFS);
    }

    fn setattr(
        &self,
        _: &Request,
        _: INodeNo,
        _: SetAttr,
        _: Option<FileHandle>,
        _: bool,
        reply: ReplyAttr,
    ) {
        reply.error(Errno::EROFS);
    }

    fn mknod(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: FileType,
        _: Mode,
        _: Mode,
        _: u32,
        _: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        reply.error(Errno::EROFS);
    }

    fn mkdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: Mode,
        _: Mode,
        _: Owner,
        _: &[SecurityContext<'_>],
        reply: ReplyEntry,
    ) {
        reply.error(Errno::EROFS);
    }

    fn unlink(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        reply.error(Errno::EROFS);
    }

    fn rename(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: INodeNo,
        _: &OsStr,
        _: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        reply.error(Errno::EROFS);
    }
}
