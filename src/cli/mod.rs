//! The binary's arguments and what it prints. Results go to stdout; logs and errors go to stderr.

#[cfg(target_env = "gnu")]
mod allocator;
mod args;
mod commands;
mod entry;
mod existing;
mod log;
mod open_files;
mod output;
mod selectors;
mod signals;

pub use entry::main;
