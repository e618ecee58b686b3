fn main() -> std::process::ExitCode {
    ratewatch::main()
}
