/// Most messages are freed on another thread than the one that made them, which the system's
/// allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    xmlpump::main(xmlpump::Organism::builder())
}
