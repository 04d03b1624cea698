//! Declares the dimensions of a case, so that drawing, printing and shrinking need know none.

pub struct Dimension {
    pub name: &'static str,
    /// Each value's name, and how often it is drawn. The first is the default.
    pub values: &'static [(&'static str, u32)],
}

/// `SlowHead` and `earlier_user` as `slow-head` and `earlier-user`.
pub fn kebab(name: &str) -> String {
    let mut text = String::new();
    for letter in name.chars() {
        if letter.is_uppercase() && !text.is_empty() {
            text.push('-');
        }
        text.push(if letter == '_' { '-' } else { letter.to_ascii_lowercase() });
    }
    text
}

/// Makes an enum for each dimension, and `Case` with a field of each.
macro_rules! dimensions {
    ($($(#[$doc:meta])* $field:ident: $type:ident {
        $($(#[$value_doc:meta])* $value:ident = $weight:literal),+ $(,)?
    })+) => {
        $(
            $(#[$doc])*
            #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
            pub enum $type { $($(#[$value_doc])* $value),+ }
        )+

        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct Case { $(pub $field: $type),+ }

        impl Case {
            pub const DIMENSIONS: &[Dimension] = &[$(Dimension {
                name: stringify!($field),
                values: &[$((stringify!($value), $weight)),+],
            }),+];

            /// The index of its value in each dimension.
            pub fn indexes(&self) -> Vec<usize> {
                vec![$(self.$field as usize),+]
            }

            /// Dimensions beyond the end of `indexes` get their defaults.
            pub fn from_indexes(indexes: &[usize]) -> Self {
                let mut indexes = indexes.iter().copied();
                Self { $($field: [$($type::$value),+][indexes.next().unwrap_or(0)]),+ }
            }
        }
    };
}

pub(super) use dimensions;
