//! What processes use, as Linux's /proc tells it.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

/// `USER_HZ`.
const TICKS_PER_SECOND: f64 = 100.0;

/// A process's or a thread's `stat` file, with its times in seconds.
struct Stat {
    id: u32,
    name: String,
    parent: u32,
    user: f64,
    kernel: f64,
}

impl Stat {
    fn read(dir: &Path) -> Option<Self> {
        let text = std::fs::read_to_string(dir.join("stat")).ok()?;
        let (id, rest) = text.split_once(" (")?;
        let (name, rest) = rest.rsplit_once(") ")?;
        // Numbered as in proc(5).
        let field = |number: usize| rest.split(' ').nth(number - 3);
        let seconds = |number| Some(field(number)?.parse::<f64>().ok()? / TICKS_PER_SECOND);
        let (id, parent) = (id.parse().ok()?, field(4)?.parse().ok()?);
        Some(Self { id, name: name.to_owned(), parent, user: seconds(14)?, kernel: seconds(15)? })
    }

    fn all_in(dir: &str) -> impl Iterator<Item = Self> + use<> {
        std::fs::read_dir(dir).unwrap().filter_map(|entry| Self::read(&entry.ok()?.path()))
    }

    fn total(&self) -> f64 {
        self.user + self.kernel
    }
}

pub fn children(pid: u32) -> Vec<u32> {
    Stat::all_in("/proc").filter(|stat| stat.parent == pid).map(|stat| stat.id).collect()
}

/// In CPU seconds.
#[derive(Default)]
pub struct Cpu {
    pub total: f64,
    pub kernel: f64,
    /// By name, less any numbers. Threads that have ended are only in the total.
    pub threads: BTreeMap<String, f64>,
}

/// A stopwatch for CPU time.
pub struct Meter(Vec<(String, Stat, HashMap<u32, f64>)>);

impl Meter {
    pub fn start(processes: Vec<(String, u32)>) -> Self {
        let read = |(name, pid): (String, u32)| {
            let (process, threads) = read_process(pid);
            (name, process, threads.iter().map(|thread| (thread.id, thread.total())).collect())
        };
        Self(processes.into_iter().map(read).collect())
    }

    /// Processes of one name are added up.
    pub fn read(&self) -> BTreeMap<String, Cpu> {
        let mut used = BTreeMap::<String, Cpu>::new();
        for (name, before, threads_before) in &self.0 {
            let ((process, threads), cpu) = (read_process(before.id), used.entry(name.clone()).or_default());
            cpu.total += process.total() - before.total();
            cpu.kernel += process.kernel - before.kernel;
            for thread in threads {
                let name = thread.name.replace(|c: char| c.is_ascii_digit(), "");
                *cpu.threads.entry(name.trim_end_matches(['-', '#', ' ']).to_owned()).or_default() +=
                    thread.total() - threads_before.get(&thread.id).unwrap_or(&0.0);
            }
        }
        used
    }

    pub fn total(&self) -> f64 {
        self.read().values().map(|cpu| cpu.total).sum()
    }
}

fn read_process(pid: u32) -> (Stat, Vec<Stat>) {
    let process = Stat::read(Path::new(&format!("/proc/{pid}"))).expect("a process has ended");
    (process, Stat::all_in(&format!("/proc/{pid}/task")).collect())
}

/// CPU time that a virtual machine wanted and its host gave to others, since it started.
pub fn stolen_seconds() -> f64 {
    let text = std::fs::read_to_string("/proc/stat").unwrap();
    text.split_whitespace().nth(8).unwrap().parse::<f64>().unwrap() / TICKS_PER_SECOND
}

pub fn resident_megabytes(pid: u32) -> f64 {
    megabytes(pid, "VmRSS:")
}

pub fn peak_megabytes(pid: u32) -> f64 {
    megabytes(pid, "VmHWM:")
}

fn megabytes(pid: u32, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kilobytes = status.split_once(field).expect("a process has ended").1.split_whitespace().next();
    kilobytes.unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
}
