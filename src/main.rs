fn main() -> std::process::ExitCode {
    preagg::main()
}
