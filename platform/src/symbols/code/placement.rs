//! Choosing the instruction to probe: one that every call passes exactly once, and a cheap one if there is one.
//!
//! The candidates are the straight run of instructions from the entry. A call passes each of them once,
//! unless something else leads into the run or something in it faults.

use std::ops::Range;

use super::arrivals::Arrivals;
use super::body::Body;
use super::{Flow, Instruction, MAX_INSTRUCTION_BYTES, Rules, Target};
use crate::symbols::binary::Binary;
use crate::symbols::{Cost, Result, Site};

const MAX_RUN_BYTES: u64 = 256;
/// Go's longest stack check, on a frame that could wrap the stack pointer, has this many branches.
const MAX_GO_CHECKS: usize = 3;
const MAX_RETURNS: usize = 32;

#[derive(Debug, Clone)]
struct Place {
    address: u64,
    cost: Cost,
    mnemonic: String,
}

/// What a function's own code says. The rest of the file's code may yet rule a place out.
#[derive(Debug)]
pub(in crate::symbols) struct Survey {
    extent: Range<u64>,
    /// The first place, or why there is none.
    first: Result<Place, String>,
    cheap: Option<Place>,
    /// The last resort, and how many of its own jumps and calls lead past its entry.
    returns: Vec<Place>,
    own_arrivals: usize,
    /// Where it goes before it does anything conditional, if it does so once.
    pub forwards_to: Option<Target>,
}

/// The sites of one piece of code, and why they may miss calls.
type Placed = (Vec<Site>, Option<String>);

impl Survey {
    pub(in crate::symbols) fn of(binary: &Binary, body: &Body) -> Result<Self> {
        let (entry, machine) = (body.extent.start, binary.elf.machine);
        let rules = Rules { shadow_stacks: binary.surroundings.shadow_stacks, go: binary.is_go(entry) };
        let (start, restarts) =
            if rules.go { after_stack_check(binary, &body.extent)? } else { (entry, Vec::new()) };
        let bytes = binary.code(start, MAX_RUN_BYTES.min(body.extent.end.saturating_sub(start)))?;
        let run = machine.straight_run(&bytes, start);

        // From the first address that something else leads to, instructions may run more often than calls come.
        let jumps = body
            .inward
            .iter()
            .filter(|&&(from, to, jump)| (jump || to != entry) && !restarts.contains(&from));
        let rejoined = jumps.map(|&(_, to, _)| to).chain(body.labels.range(start..).copied());
        let rejoined = rejoined.chain(binary.start_after(entry)).min().unwrap_or(u64::MAX);

        let mut survey = Self {
            extent: body.extent.clone(),
            first: Err("it loops back to its first instruction".to_owned()),
            cheap: None,
            returns: Vec::new(),
            own_arrivals: body.inward.iter().filter(|&&(_, to, _)| to != entry).count(),
            forwards_to: match run.last() {
                Some(&Instruction { address, flow: Flow::Jump(to) | Flow::Call(to), .. })
                    if address < rejoined =>
                {
                    Some(to)
                }
                _ => None,
            },
        };
        let (mut stack_moved, mut may_fault) = (false, false);
        for instruction in run.iter().take_while(|instruction| instruction.address < rejoined) {
            let (address, traits) = (
                instruction.address,
                machine.traits(&bytes[(instruction.address - start) as usize..], rules),
            );
            binary.elf.source.budget.spend(64)?;
            // Where not every jump is known, a loop may begin anywhere but before the first push.
            let sure =
                !(body.dispatches || body.opaque) || address == start || (traits.is_push && !stack_moved);
            match traits.probe {
                Ok(cost) if sure || (survey.first.is_err() && !body.dispatches) => {
                    let place = Place { address, cost, mnemonic: traits.mnemonic };
                    if cost == Cost::Emulated && !may_fault {
                        survey.cheap = Some(place.clone());
                    }
                    survey.first = survey.first.or(Ok(place));
                }
                Err(why) if address == start => {
                    survey.first = Err(format!("it begins with {}, and {why}", traits.mnemonic))
                }
                _ => {}
            }
            (stack_moved, may_fault) = (stack_moved | traits.moves_stack, may_fault | traits.may_fault);
            if survey.cheap.is_some() || (may_fault && survey.first.is_ok()) {
                break;
            }
        }
        if run.is_empty() {
            survey.first = Err("it has no instructions".to_owned());
        }
        if !survey.first.as_ref().is_ok_and(|first| first.address == start) {
            survey.returns = returns(binary, body, rules)?;
        }
        Ok(survey)
    }

    /// The addresses at which an arrival from elsewhere would matter.
    pub(in crate::symbols) fn sensitive(&self) -> Range<u64> {
        let last = self.cheap.as_ref().or(self.first.as_ref().ok()).map_or(0, |place| place.address + 1);
        self.extent.start + 1..if self.returns.is_empty() { last } else { self.extent.end }
    }

    /// The sites, or why there are none.
    pub(in crate::symbols) fn place(
        &self,
        binary: &Binary,
        arrivals: &Arrivals,
    ) -> Result<Result<Placed, String>> {
        let entry = self.extent.start;
        let site = |first: &Place, chosen: &Place| -> Result<Site> {
            Ok(Site {
                offset: binary.elf.offset(chosen.address)?,
                entry_offset: binary.elf.offset(first.address)?,
                cost: chosen.cost,
                instruction: chosen.mnemonic.clone(),
                function: entry,
                address: chosen.address,
            })
        };
        let is_private =
            |place: &&Place| place.address == entry || arrivals.count(entry + 1..=place.address) == 0;
        let why = match &self.first {
            Ok(first) if is_private(&first) => {
                let chosen = self.cheap.as_ref().filter(is_private).unwrap_or(first);
                return Ok(Ok((vec![site(first, chosen)?], None)));
            }
            Ok(_) => "the kernel cannot probe its first instruction, and other code jumps in after that",
            Err(why) => why,
        };
        if self.returns.is_empty() || arrivals.count(entry + 1..self.extent.end) > self.own_arrivals {
            return Ok(Err(format!("{why}, so no instruction is sure to run once for each call")));
        }
        let sites = self.returns.iter().map(|place| site(place, place)).collect::<Result<_>>()?;
        Ok(Ok((
            sites,
            Some(format!("{why}, so a call is counted only if it reaches one of the function's returns")),
        )))
    }
}

/// The function's own `ret` instructions, if they are beyond doubt. These get ordinary probes: nothing on
/// the stack is changed, as it is for a return probe.
fn returns(binary: &Binary, body: &Body, rules: Rules) -> Result<Vec<Place>> {
    let shared = binary.start_after(body.extent.start).is_some_and(|next| next < body.extent.end);
    let calls_within = body.inward.iter().any(|&(_, to, jump)| !jump && to != body.extent.start);
    if body.opaque
        || shared
        || calls_within
        || body.returns.len() > MAX_RETURNS
        || !binary.is_measured(body.extent.start)
    {
        return Ok(Vec::new());
    }
    let reached = reachable(binary, body)?;
    let mut places = Vec::new();
    for &address in body.returns.iter().filter(|address| reached.contains(address)) {
        let traits = binary.elf.machine.traits(&binary.code(address, MAX_INSTRUCTION_BYTES)?, rules);
        places.extend(traits.probe.ok().map(|cost| Place { address, cost, mnemonic: traits.mnemonic }));
    }
    Ok(places)
}

/// The returns that control can reach. Data among the code may decode as one too, and must not be probed.
fn reachable(binary: &Binary, body: &Body) -> Result<Vec<u64>> {
    let bytes = binary.code(body.extent.start, body.extent.end - body.extent.start)?;
    let (mut seen, mut returns) = (vec![false; bytes.len()], Vec::new());
    let mut starts = vec![body.extent.start];
    while let Some(start) = starts.pop() {
        let Some(rest) = start.checked_sub(body.extent.start).and_then(|at| bytes.get(at as usize..)) else {
            continue;
        };
        binary.elf.machine.decode(rest, start, |instruction| {
            if std::mem::replace(&mut seen[(instruction.address - body.extent.start) as usize], true) {
                return false;
            }
            match instruction.flow {
                Flow::Branch(to) | Flow::Jump(Target::Address(to)) => starts.push(to),
                Flow::Jump(Target::Computed) => {
                    starts.extend(body.labels.iter().take(if body.dispatches { 256 } else { 0 }))
                }
                Flow::Return => returns.push(instruction.address),
                _ => {}
            }
            !matches!(instruction.flow, Flow::Jump(_) | Flow::Return | Flow::Invalid)
        });
        binary.elf.source.budget.spend(16)?;
    }
    Ok(returns)
}

/// Where a Go function's stack check ends, and the jumps that start the function again after a failed one.
///
/// The check fails when the stack must grow and when the scheduler wants the thread back.
fn after_stack_check(binary: &Binary, extent: &Range<u64>) -> Result<(u64, Vec<u64>)> {
    let run_at =
        |address| Ok(binary.elf.machine.straight_run(&binary.code(address, MAX_RUN_BYTES)?, address).pop());
    let (mut start, mut restarts) = (extent.start, Vec::new());
    for _ in 0..MAX_GO_CHECKS {
        // Go has no tail calls, and makes no other call before it has a frame. So this can only be `morestack`.
        if let Some(Instruction { flow: Flow::Branch(failed), end: passed, .. }) = run_at(start)?
            && let Some(Instruction { flow: Flow::Call(_), end: grown, .. }) = run_at(failed)?
            && let Some(Instruction { flow: Flow::Jump(Target::Address(to)), address, .. }) = run_at(grown)?
            && to == extent.start
        {
            start = passed;
            restarts.push(address);
        } else {
            break;
        }
    }
    Ok::<_, crate::symbols::SymbolError>((start, restarts))
}
