//! The objects keep to the instructions that the JITs of 32-bit routers have, and to a size that
//! their verifiers have the memory for.

use cache_user::kernel::{TC_ETHERNET, TC_IP, XDP};
use object::{Object, ObjectSection, ObjectSymbol};

const CALL: u8 = 0x85;
const DIVISIONS_64: [u8; 4] = [0x37, 0x3f, 0x97, 0x9f];
const ATOMICS: [u8; 2] = [0xc3, 0xdb];

fn objects() -> [Vec<u8>; 2] {
    [crate::rig::object(), include_bytes!("../../../cache-ebpf/objects/bpfeb.o").to_vec()]
}

#[test]
fn no_program_calls_a_function_divides_or_uses_an_atomic() {
    for bytes in objects() {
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

/// Linux 6.12's verifier keeps a state for every few branches, with a copy of the stack in each. On
/// a 32-bit machine that copy takes 4 KiB up to 272 bytes of stack, and 8 KiB beyond.
#[test]
fn no_program_outgrows_its_budget_of_branches_and_stack() {
    const FRAME_POINTER: u8 = 10;
    const JUMP_CLASSES: [u8; 2] = [5, 6];
    for bytes in objects() {
        let elf = object::File::parse(&bytes[..]).unwrap();
        for (name, most_branches) in [(TC_ETHERNET, 800), (TC_IP, 700), (XDP, 300)] {
            let symbol = elf.symbol_by_name(name).unwrap();
            let section = elf.section_by_index(symbol.section_index().unwrap()).unwrap();
            let code = section.data_range(symbol.address(), symbol.size()).unwrap().unwrap();
            let (mut branches, mut stack) = (0, 0);
            for &[opcode, registers, a, b, ..] in code.as_chunks::<8>().0 {
                branches += usize::from(JUMP_CLASSES.contains(&(opcode & 7)));
                // Spilled registers lie deepest, and are always addressed in this way.
                if [registers >> 4, registers & 15].contains(&FRAME_POINTER) {
                    let read = if elf.is_little_endian() {
                        i16::from_le_bytes
                    } else {
                        i16::from_be_bytes
                    };
                    stack = stack.max(-read([a, b]));
                }
            }
            println!("{name}: {branches} branches, {stack} bytes of stack");
            assert!((100..=most_branches).contains(&branches), "{name} has {branches} branches");
            assert!((8..=272).contains(&stack), "{name} has {stack} bytes of stack");
        }
    }
}
