//! What the soak's origin serves, and what its clients ask of it.

use std::ops::Range;

use cache_lab::{Item, Mesh, Node, PROXY, Request, Response, StaticFile};
use rand::Rng;

const ITEMS: usize = 1_000;
/// Files of 1 to 3 MB, which travel in pieces.
const FILES: usize = 12;

pub struct Catalogue {
    items: Vec<Item>,
    files: Vec<Item>,
}

/// An item, or a part of one.
pub struct Wanted<'a> {
    pub item: &'a Item,
    pub range: Option<Range<u64>>,
}

impl Catalogue {
    pub fn publish(mesh: &Mesh, random: &mut impl Rng) -> Self {
        let item = |number| {
            let len = 2_f64.powf(random.random_range(0.0..19.0)) as usize - 1;
            mesh.publish(&format!("/{number}"), len, random.random_range(2..300))
        };
        let items = (0..ITEMS).map(item).collect();
        let file = |number| {
            let file = StaticFile::new(random.random_range(1_000_000..3_000_000));
            let file = file.fresh_for(random.random_range(2..300));
            mesh.origin.host(&format!("/file/{number}"), file).item()
        };
        Self { items, files: (0..FILES).map(file).collect() }
    }

    pub fn choose(&self, random: &mut impl Rng) -> Wanted<'_> {
        match random.random_range(0..50) {
            0 => self.whole_file(random),
            1..5 => {
                let item = popular(&self.files, random);
                let len = item.body.len() as u64;
                let start = random.random_range(0..len);
                let end = len.min(start + 2_f64.powf(random.random_range(0.0..19.0)) as u64);
                Wanted { item, range: Some(start..end) }
            }
            _ => Wanted { item: popular(&self.items, random), range: None },
        }
    }

    pub fn whole_file(&self, random: &mut impl Rng) -> Wanted<'_> {
        Wanted { item: popular(&self.files, random), range: None }
    }
}

fn popular<'a>(items: &'a [Item], random: &mut impl Rng) -> &'a Item {
    // Cubed, so that a few get most requests.
    &items[(random.random::<f64>().powi(3) * items.len() as f64) as usize]
}

impl Wanted<'_> {
    pub fn request(&self, node: &Node) -> Request {
        let request = Request::new(node, PROXY, &self.item.url);
        self.range.iter().fold(request, Request::range)
    }

    pub fn is_met_by(&self, response: &Response) -> bool {
        let (status, body) = match &self.range {
            Some(range) => (206, &self.item.body[range.start as usize..range.end as usize]),
            None => (200, &*self.item.body),
        };
        response.status == status && response.body == body
    }
}
