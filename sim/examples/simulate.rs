//! Runs seeds of the simulation: `cargo run --release --example simulate -- --seed N [--count C]`.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    weftfs_sim::main()
}
