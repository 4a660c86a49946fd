//! Which of a process's files the plan selects, and which pointers to redirect for them. All slow work is here.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use execproof_evidence::Digest;
use execproof_evidence::beacon::function::Function;
use execproof_evidence::pattern::PatternKind;

use super::files::{Files, Found, unreadable};
use super::pages::Purpose;
use super::wire::{Loaded, MAX_HOOKS, Refusal};
use super::{Peer, system, traces};
use crate::symbols::SymbolError;
use crate::symbols::macho::{self, Image, Target};
use crate::tally::System;
use crate::{Beacon, Plan, Selector};

#[derive(Debug, Default)]
pub(super) struct Survey {
    pub findings: Vec<Finding>,
    pub wishes: Vec<Wish>,
}

/// A file that the plan selects.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Finding {
    pub path: PathBuf,
    pub digest: Option<Digest>,
    /// Those that select it.
    pub selectors: Vec<Selector>,
    pub functions: Vec<(Function, Result<Target, SymbolError>)>,
}

/// A pointer whose calls are evidence about a file.
#[derive(Debug)]
pub(super) struct Wish {
    /// An index of the findings.
    pub finding: usize,
    pub purpose: Purpose,
    pub pointer: u64,
    /// The address that the pointer must hold, or zero for any.
    pub function: u64,
}

pub(super) fn applies_here(beacon: &Beacon) -> bool {
    System::MacOs.can_watch(beacon)
}

/// Whether a selector fits a file as the kernel names it, with no link followed.
pub(super) fn fits(selector: &Selector, path: &Path, digest: Option<Digest>) -> bool {
    // On macOS /etc, /tmp and /var are links into /private.
    let usual = path.strip_prefix("/private").ok().map(|rest| Path::new("/").join(rest));
    match selector {
        Selector::File(file) => file == path,
        Selector::Pattern(pattern) => {
            [Some(path), usual.as_deref()].into_iter().flatten().any(|path| pattern.matches_path(path))
                || digest.is_some_and(|digest| pattern.matches_digest(&digest))
        }
    }
}

/// The one path that a selector names, if it has no wildcard.
fn named_path(selector: &Selector) -> Option<&Path> {
    match selector {
        Selector::File(path) => Some(path),
        Selector::Pattern(pattern) => {
            let text = pattern.as_str();
            (text.starts_with('/') && !text.contains(['*', '?', '[', '{', '\\'])).then(|| Path::new(text))
        }
    }
}

struct Surveyor<'a> {
    plan: &'a Plan,
    /// Each once, with the file that it leads to through any links.
    selectors: Vec<(&'a Selector, Option<PathBuf>)>,
    files: &'a Files,
    turn: &'a Mutex<()>,
}

impl<'a> Surveyor<'a> {
    fn new(plan: &'a Plan, files: &'a Files, turn: &'a Mutex<()>) -> Self {
        let mut selectors: Vec<(&Selector, _)> = Vec::new();
        let watched =
            plan.beacons.iter().filter(|beacon| applies_here(beacon)).map(|beacon| &beacon.selector);
        for selector in watched.chain(&plan.captured) {
            if selectors.iter().all(|(known, _)| *known != selector) {
                selectors.push((selector, named_path(selector).and_then(|path| path.canonicalize().ok())));
            }
        }
        Self { plan, selectors, files, turn }
    }

    fn selectors_of(&self, found: &Found) -> Vec<Selector> {
        let by_digest = |(selector, _): &(&Selector, _)| matches!(selector, Selector::Pattern(pattern) if pattern.kind() == PatternKind::Digest);
        let digest =
            self.selectors.iter().any(by_digest).then(|| self.files.digest(found, self.turn).ok()).flatten();
        let fitting = self.selectors.iter().filter(|(selector, file)| {
            file.as_ref() == Some(&found.path) || fits(selector, &found.path, digest)
        });
        fitting.map(|(selector, _)| (*selector).clone()).collect()
    }

    fn functions_of(&self, selectors: &[Selector]) -> Vec<Function> {
        let beacons = self.plan.beacons.iter().filter(|beacon| applies_here(beacon));
        let beacons = beacons.filter(|beacon| selectors.contains(&beacon.selector));
        Vec::from_iter(beacons.map(|beacon| beacon.function.clone()).collect::<BTreeSet<_>>())
    }

    fn failure(
        &self,
        path: PathBuf,
        selectors: Vec<Selector>,
        digest: Option<Digest>,
        error: &SymbolError,
    ) -> Finding {
        let functions =
            self.functions_of(&selectors).into_iter().map(|function| (function, Err(error.clone())));
        Finding { path, digest, functions: functions.collect(), selectors }
    }

    /// The image too, unless it cannot be read. `None` if the plan does not select the file.
    fn examine(&self, found: &Found, uuid: Option<[u8; 16]>) -> Option<(Finding, Option<Arc<Image>>)> {
        let selectors = Some(self.selectors_of(found)).filter(|selectors| !selectors.is_empty())?;
        let (path, functions) = (found.path.clone(), self.functions_of(&selectors));
        let digest = self.files.digest(found, self.turn);
        Some(match digest.clone().and_then(|_| self.files.image(found, uuid, functions.clone(), self.turn)) {
            Ok(image) => {
                let functions = functions.into_iter().zip(image.targets.clone()).collect();
                (Finding { path, digest: digest.ok(), selectors, functions }, Some(image))
            }
            Err(error) => (self.failure(path, selectors, digest.ok(), &error), None),
        })
    }
}

/// What can be said before anything runs: about the files that the plan names one by one.
pub(super) fn named_files(plan: &Plan, files: &Files) -> Vec<Finding> {
    let turn = Mutex::default();
    let surveyor = Surveyor::new(plan, files, &turn);
    let examine = |(selector, path): &(&Selector, Option<PathBuf>)| {
        let path = path.clone()?;
        match Found::at(path.clone()) {
            Ok(found) => surveyor.examine(&found, None).map(|(finding, _)| finding),
            Err(error) => Some(surveyor.failure(path, vec![(*selector).clone()], None, &unreadable(error))),
        }
    };
    surveyor.selectors.iter().filter_map(examine).collect()
}

pub(super) fn process(
    plan: &Plan,
    peer: Peer,
    loaded: &[Loaded],
    files: &Files,
    turn: &Mutex<()>,
) -> Result<Survey, Refusal> {
    let (surveyor, mut survey) = (Surveyor::new(plan, files, turn), Survey::default());
    if surveyor.selectors.is_empty() {
        return Ok(survey);
    }
    // A file that has been deleted or replaced since it was loaded cannot be hashed, and is left out.
    let identify = |image: &Loaded| {
        let (path, id) = system::mapped(peer.process, image.address).ok()?;
        Some((*image, Found::at(path).ok().filter(|found| found.id() == id)?))
    };
    let images: Vec<(Loaded, Found)> = loaded.iter().filter_map(identify).collect();
    if images.is_empty() {
        return Err(Refusal::Unloaded);
    }
    let program = system::program(peer.process).ok();

    // What is counted in every image: exported functions with their addresses, and the program's trace.
    let (mut exports, mut traced) = (Vec::new(), None);
    for (loaded, found) in &images {
        let Some((finding, image)) = surveyor.examine(found, Some(loaded.uuid)) else { continue };
        // Anyone can map a program that another process runs.
        if image.as_ref().is_some_and(|image| image.is_program && program != Some(found.id())) {
            continue;
        }
        let index = survey.findings.len();
        for (function, target) in &finding.functions {
            let purpose = Purpose::Beacon(function.clone());
            match (target, &image) {
                (Ok(Target::Imported(symbols)), Some(image)) if loaded.is_new => {
                    for pointers in symbols.iter().filter_map(|symbol| image.calls.get(symbol)) {
                        survey.wish(index, &purpose, loaded, pointers, 0);
                    }
                }
                (Ok(Target::Exported(symbols)), _) => {
                    exports.extend(symbols.iter().map(|(symbol, offset)| {
                        (index, purpose.clone(), symbol.clone(), loaded.address.wrapping_add(*offset))
                    }))
                }
                _ => {}
            }
        }
        if image.is_some_and(|image| image.is_program && image.obstacle.is_none())
            && finding.selectors.iter().any(|selector| plan.captured.contains(selector))
        {
            traced = Some(index);
        }
        survey.findings.push(finding);
    }

    for (loaded, found) in images.iter().filter(|(loaded, _)| loaded.is_new) {
        if exports.is_empty() && traced.is_none() {
            break;
        }
        let Ok(image) = files.image(found, Some(loaded.uuid), Vec::new(), turn) else { continue };
        for (index, purpose, symbol, address) in &exports {
            survey.wish(
                *index,
                purpose,
                loaded,
                image.calls.get(symbol).map_or(&[], Vec::as_slice),
                *address,
            );
        }
        for (symbol, pointers) in &image.calls {
            if let Some((index, call)) = traced.zip(traces::Call::named(macho::source_name(symbol))) {
                survey.wish(index, &Purpose::Trace(call), loaded, pointers, 0);
            }
        }
    }
    Ok(survey)
}

impl Survey {
    fn wish(&mut self, finding: usize, purpose: &Purpose, image: &Loaded, pointers: &[u64], function: u64) {
        for offset in pointers.iter().take(MAX_HOOKS - self.wishes.len()) {
            let pointer = image.address.wrapping_add(*offset);
            self.wishes.push(Wish { finding, purpose: purpose.clone(), pointer, function });
        }
    }
}
