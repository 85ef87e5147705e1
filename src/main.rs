/// A hit makes many small allocations, on which the system's allocator spends an eighth of its time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    preagg::main()
}
