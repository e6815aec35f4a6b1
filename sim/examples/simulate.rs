//! Runs seeds of the simulation: `cargo run --release --example simulate -- --seed N [--count C]`.

fn main() -> std::process::ExitCode {
    weftfs_sim::main()
}
