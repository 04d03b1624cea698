//! The objects keep to the instructions that the JITs of 32-bit routers have.

use object::{Object, ObjectSection};

const CALL: u8 = 0x85;
const DIVISIONS_64: [u8; 4] = [0x37, 0x3f, 0x97, 0x9f];
const ATOMICS: [u8; 2] = [0xc3, 0xdb];

#[test]
fn no_program_calls_a_function_divides_or_uses_an_atomic() {
    let big_endian = include_bytes!("../../../cache-ebpf/objects/bpfeb.o").to_vec();
    for bytes in [crate::rig::object(), big_endian] {
        let elf = object::File::parse(&bytes[..]).unwrap();
        for section in ["classifier", "xdp"] {
            let code = elf.section_by_name(section).unwrap().data().unwrap();
            assert!(code.len() > 8000, "the program is not in its own section");
            for (at, &[opcode, registers, ..]) in code.as_chunks::<8>().0.iter().enumerate() {
                // A call of a helper names no register.
                let forbidden = opcode == CALL && registers != 0
                    || DIVISIONS_64.contains(&opcode)
                    || ATOMICS.contains(&opcode);
                assert!(!forbidden, "{section}, instruction {at}: opcode {opcode:#x}");
            }
        }
        let names = elf.sections().map(|section| section.name().unwrap().to_owned());
        assert_eq!(names.filter(|it| it.contains("debug") || it.contains("BTF")).count(), 0);
    }
}
