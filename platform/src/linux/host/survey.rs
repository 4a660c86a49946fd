//! Finds the files that path patterns match, and watches the folders whose changes could alter that.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use execproof_evidence::pattern::{ArtifactPattern, PatternKind};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::Selector;
use crate::linux::file::{FileId, Stamp, below};

/// Per pattern: a pattern such as `/**` must end in a message, not in a scan of every disk.
const MAX_ENTRIES: usize = 200_000;
const MAX_FOLDERS: usize = 4096;
const MAX_FILES: usize = 4096;
/// The kernel's own limit on a chain of links.
const MAX_LINKS: usize = 40;
const OVERLAYFS_MAGIC: u32 = 0x794C_7630;

/// One inode that some selector leads to.
#[derive(Debug, Clone)]
pub(super) struct Found {
    pub id: FileId,
    pub stamp: Stamp,
    pub born: Option<SystemTime>,
    pub on_overlay: bool,
    /// Its absolute path on the host, with no link in it.
    pub real_path: PathBuf,
    /// The paths that matched.
    pub names: Vec<PathBuf>,
}

impl Found {
    /// `place` is where this process reaches the file that the host calls `real_path`.
    pub(super) fn new(place: &Path, real_path: PathBuf, metadata: &Metadata) -> Self {
        let on_overlay =
            rustix::fs::statfs(place).is_ok_and(|system| system.f_type as u32 == OVERLAYFS_MAGIC);
        let born = metadata.created().ok();
        Self { id: metadata.into(), stamp: metadata.into(), born, on_overlay, real_path, names: Vec::new() }
    }

    /// Overlayfs shows a layer's inode under a device of its own. Probing both would count each call twice.
    pub(super) fn is_same_inode(&self, other: &Self) -> bool {
        let same_number = self.id.inode as u32 == other.id.inode as u32;
        self.id == other.id
            || ((self.on_overlay || other.on_overlay) && same_number && self.stamp == other.stamp)
    }
}

#[derive(Debug, Default)]
pub(in crate::linux) struct Survey {
    pub(super) files: Vec<Found>,
    /// Why a selector's files may not all be here.
    pub(super) problems: Vec<(Selector, String)>,
}

/// Which of a folder's entries matter.
#[derive(Debug, Clone, PartialEq)]
enum Interest {
    Name(OsString),
    /// One component of a pattern, held as the pattern `/component`.
    Glob(ArtifactPattern),
    Everything,
}

impl Interest {
    fn covers(&self, name: &OsStr) -> bool {
        match self {
            Self::Name(own) => own == name,
            Self::Glob(glob) => glob.matches_path(&Path::new("/").join(name)),
            Self::Everything => true,
        }
    }
}

/// The inotify watches. A worker sets them while the engine reads their events.
#[derive(Debug)]
pub(super) struct Watches {
    inotify: OwnedFd,
    interests: Mutex<HashMap<i32, Vec<Interest>>>,
}

impl Watches {
    pub(super) fn new() -> io::Result<Arc<Self>> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        Ok(Arc::new(Self { inotify, interests: Mutex::default() }))
    }

    pub(super) fn fd(&self) -> BorrowedFd<'_> {
        self.inotify.as_fd()
    }

    /// Reads waiting events, and says whether any calls for a new survey.
    pub(super) fn changed(&self) -> bool {
        let mut buffer = [std::mem::MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&self.inotify, &mut buffer);
        let mut changed = false;
        for _ in 0..16_384 {
            let Ok(event) = reader.next() else { break };
            changed |= event.events().contains(ReadFlags::QUEUE_OVERFLOW)
                || self.interests().get(&event.wd()).is_some_and(|interests| {
                    let name = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()));
                    name.is_none_or(|name| interests.iter().any(|interest| interest.covers(name)))
                });
        }
        changed
    }

    fn interests(&self) -> MutexGuard<'_, HashMap<i32, Vec<Interest>>> {
        self.interests.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Walks each selector from `root`, which is the host's `/`.
pub(super) fn survey(root: &Path, selectors: &[Selector], watches: &Watches) -> Survey {
    let mut survey = Survey::default();
    let mut files: BTreeMap<FileId, Found> = BTreeMap::new();
    let mut watched = HashMap::new();
    for selector in selectors {
        let mut walk = Walk {
            root,
            watches,
            watched: &mut watched,
            selector,
            folders: HashSet::new(),
            entries: 0,
            found: Vec::new(),
            problem: None,
        };
        walk.descend(Path::new("/"), Path::new("/"), &steps(selector));
        survey.problems.extend(walk.problem.map(|problem| (selector.clone(), problem)));
        for (name, found) in walk.found {
            files.entry(found.id).or_insert(found).names.push(name);
        }
    }
    let mut interests = watches.interests();
    for &stale in interests.keys().filter(|watch| !watched.contains_key(watch)) {
        // The kernel has already removed the watch of a folder that was deleted.
        let _ = inotify::remove_watch(&watches.inotify, stale);
    }
    *interests = watched;
    survey.files = files.into_values().collect();
    survey
}

fn steps(selector: &Selector) -> Vec<Interest> {
    match selector {
        Selector::File(path) => path.iter().skip(1).map(|name| Interest::Name(name.to_owned())).collect(),
        Selector::Pattern(pattern)
            if pattern.kind() == PatternKind::Path && pattern.as_str().starts_with('/') =>
        {
            let mut steps = Vec::new();
            for part in pattern.as_str().split('/').skip(1) {
                match format!("/{part}").parse() {
                    _ if !part.contains(['*', '?', '[', '{', '\\']) => {
                        steps.push(Interest::Name(part.into()))
                    }
                    Ok(glob) if part != "**" => steps.push(Interest::Glob(glob)),
                    // From `**`, or braces that span folders, take all below and let the whole pattern decide.
                    _ => return steps.into_iter().chain([Interest::Everything]).collect(),
                }
            }
            steps
        }
        Selector::Pattern(_) => Vec::new(),
    }
}

struct Walk<'a> {
    root: &'a Path,
    watches: &'a Watches,
    watched: &'a mut HashMap<i32, Vec<Interest>>,
    selector: &'a Selector,
    folders: HashSet<i32>,
    entries: usize,
    found: Vec<(PathBuf, Found)>,
    problem: Option<String>,
}

impl Walk<'_> {
    /// `shown` is the folder as the pattern reached it, and `real` the same with links resolved.
    fn descend(&mut self, shown: &Path, real: &Path, steps: &[Interest]) {
        let Some((step, rest)) = steps.split_first() else { return };
        // Watch first, so that no change falls between the listing and the watch.
        self.watch(real, step);
        let names = match step {
            Interest::Name(name) => vec![name.clone()],
            _ if ["/proc", "/sys", "/dev"].iter().any(|special| real == Path::new(special)) => Vec::new(),
            _ => self.list(real, step),
        };
        for name in names {
            if self.over_limit() {
                return;
            }
            let shown = shown.join(&name);
            let recursive = *step == Interest::Everything;
            if recursive
                && fs::symlink_metadata(self.place(&real.join(&name))).is_ok_and(|entry| entry.is_dir())
            {
                self.descend(&shown, &real.join(&name), steps);
            } else if rest.is_empty() && !self.selects(&shown) {
                continue;
            } else if let Some((target, metadata)) = self.follow(real, &name) {
                if !rest.is_empty() && metadata.is_dir() {
                    self.descend(&shown, &target, rest);
                } else if rest.is_empty() && (!metadata.is_dir() || matches!(step, Interest::Name(_))) {
                    self.found.push((shown, Found::new(&self.place(&target), target, &metadata)));
                }
            }
        }
    }

    fn selects(&self, path: &Path) -> bool {
        match self.selector {
            Selector::File(_) => true,
            Selector::Pattern(pattern) => pattern.matches_path(path),
        }
    }

    fn list(&mut self, folder: &Path, step: &Interest) -> Vec<OsString> {
        let entries =
            fs::read_dir(self.place(folder)).map_err(|error| self.note(folder, &error)).into_iter().flatten();
        let names = entries
            .flatten()
            .take(MAX_ENTRIES + 1)
            .inspect(|_| self.entries += 1)
            .map(|entry| entry.file_name());
        names.filter(|name| step.covers(name)).collect()
    }

    /// Resolves links by hand, so that each stays below the root and each folder on the way is watched.
    fn follow(&mut self, folder: &Path, name: &OsStr) -> Option<(PathBuf, Metadata)> {
        let mut path = folder.to_owned();
        let mut remaining = vec![PathBuf::from(name)];
        let mut links = 0;
        while let Some(part) = remaining.pop() {
            match part.components().next() {
                Some(Component::RootDir) => path = PathBuf::from("/"),
                Some(Component::ParentDir) => drop(path.pop()),
                Some(Component::Normal(name)) => {
                    if links > 0 {
                        self.watch(&path, &Interest::Name(name.to_owned()));
                    }
                    match fs::read_link(self.place(&path.join(name))) {
                        Ok(_) if links == MAX_LINKS => {
                            self.note(&folder.join(name), &rustix::io::Errno::LOOP.into());
                            return None;
                        }
                        Ok(target) => {
                            links += 1;
                            remaining.extend(
                                target.components().rev().map(|part| PathBuf::from(part.as_os_str())),
                            );
                        }
                        Err(_) => path.push(name),
                    }
                }
                _ => {}
            }
        }
        let metadata =
            fs::symlink_metadata(self.place(&path)).map_err(|error| self.note(&path, &error)).ok()?;
        Some((path, metadata))
    }

    fn watch(&mut self, folder: &Path, interest: &Interest) {
        let events = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE | WatchFlags::CLOSE_WRITE;
        match inotify::add_watch(&self.watches.inotify, self.place(folder), events | WatchFlags::ONLYDIR) {
            Ok(watch) => {
                self.folders.insert(watch);
                for table in [&mut *self.watched, &mut *self.watches.interests()] {
                    let interests = table.entry(watch).or_default();
                    if !interests.contains(interest) {
                        interests.push(interest.clone());
                    }
                }
            }
            Err(rustix::io::Errno::NOSPC) => {
                self.problem =
                    Some("new files will be missed: raise the sysctl fs.inotify.max_user_watches".to_owned());
            }
            Err(error) => self.note(folder, &error.into()),
        }
    }

    fn over_limit(&mut self) -> bool {
        let over =
            self.entries > MAX_ENTRIES || self.folders.len() > MAX_FOLDERS || self.found.len() >= MAX_FILES;
        if over {
            self.problem = Some(format!(
                "the pattern reaches more than {MAX_FILES} files, {MAX_FOLDERS} folders or {MAX_ENTRIES} entries; narrow it"
            ));
        }
        over
    }

    /// A path that is absent is no problem: its file may come later.
    fn note(&mut self, path: &Path, error: &io::Error) {
        if !matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) {
            self.problem.get_or_insert_with(|| format!("cannot look at {}: {error}", path.display()));
        }
    }

    fn place(&self, path: &Path) -> PathBuf {
        below(self.root, path)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn matched(root: &Path, pattern: &str, watches: &Watches) -> Vec<(String, String)> {
        let survey = survey(root, &[Selector::Pattern(pattern.parse().unwrap())], watches);
        let text = |path: &Path| path.to_str().unwrap().to_owned();
        let mut pairs: Vec<_> = survey
            .files
            .iter()
            .flat_map(|file| file.names.iter().map(|name| (text(name), text(&file.real_path))))
            .collect();
        pairs.sort();
        pairs
    }

    fn tree(files: &[&str]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        for file in files {
            fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
            fs::write(root.path().join(file), "").unwrap();
        }
        root
    }

    #[test]
    fn wildcards_reach_exactly_their_files() {
        let root = tree(&["opt/a/app", "opt/b/app", "opt/b/c/app", "opt/b/other"]);
        let names = |pattern| -> Vec<String> {
            matched(root.path(), pattern, &Watches::new().unwrap())
                .into_iter()
                .map(|(name, _)| name)
                .collect()
        };
        assert_eq!(names("/opt/*/app"), ["/opt/a/app", "/opt/b/app"]);
        assert_eq!(names("/opt/**/app"), ["/opt/a/app", "/opt/b/app", "/opt/b/c/app"]);
        assert_eq!(names("/opt/{a,b/c}/app"), ["/opt/a/app", "/opt/b/c/app"]);
        assert_eq!(names("/opt/b/*"), ["/opt/b/app", "/opt/b/other"]);
    }

    #[test]
    fn links_resolve_below_the_root_and_a_loop_ends() {
        let root = tree(&["releases/1/app"]);
        symlink("/../../releases/1", root.path().join("current")).unwrap();
        symlink("loop", root.path().join("loop")).unwrap();
        let watches = Watches::new().unwrap();
        assert_eq!(
            matched(root.path(), "/current/app", &watches),
            [("/current/app".into(), "/releases/1/app".into())]
        );
        let looped = survey(root.path(), &[Selector::File("/loop".into())], &watches);
        assert!(looped.problems[0].1.contains("Too many levels of symbolic links"));
    }

    #[test]
    fn only_changes_that_could_matter_call_for_a_new_survey() {
        let root = tree(&["bin/keep", "lib/real"]);
        symlink("../lib/real", root.path().join("bin/app")).unwrap();
        let watches = Watches::new().unwrap();
        matched(root.path(), "/bin/app*", &watches);
        fs::write(root.path().join("bin/log"), "").unwrap();
        assert!(!watches.changed());
        for changed in ["bin/app2", "lib/real"] {
            fs::write(root.path().join(changed), "new").unwrap();
            assert!(watches.changed(), "{changed}");
        }
    }
}
