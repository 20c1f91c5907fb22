fn main() -> std::process::ExitCode {
    xmlpump::main(xmlpump::Organism::builder())
}
