//! Points on `y² = x³ + ax + b` over a 256-bit prime field.
//!
//! Multiplication runs the same instructions over the same memory whatever the scalar: the addition
//! law has no special cases, and a table entry is picked by reading all of them.

use crypto_bigint::modular::{FixedMontyForm, FixedMontyParams};
use crypto_bigint::{Choice, CtAssign, Odd, U256};
use zeroize::Zeroizing;

/// A number modulo the field's prime, or modulo the group's order.
pub type Residue = FixedMontyForm<{ U256::LIMBS }>;
type Modulus = FixedMontyParams<{ U256::LIMBS }>;

/// A curve as the standards print it, in hexadecimal.
pub struct Constants {
    pub p: &'static str,
    pub a: &'static str,
    pub b: &'static str,
    /// The prime order of the base point `(x, y)`.
    pub q: &'static str,
    pub x: &'static str,
    pub y: &'static str,
}

pub struct Curve {
    field: Modulus,
    order: Modulus,
    a: Residue,
    b: Residue,
    pub base: Point,
}

/// Projective coordinates: the point `(x/z, y/z)`, or the identity if `z` is zero and `y` is not.
#[derive(Clone, Copy)]
pub struct Point {
    x: Residue,
    y: Residue,
    z: Residue,
}

impl Curve {
    pub fn new(constants: &Constants) -> Self {
        let [field, order] =
            [constants.p, constants.q].map(|hex| Modulus::new_vartime(Odd::<U256>::from_be_hex(hex)));
        let [a, b, x, y] = [constants.a, constants.b, constants.x, constants.y]
            .map(|hex| Residue::new(&U256::from_be_hex(&format!("{hex:0>64}")), &field));
        Self { field, order, a, b, base: Point { x, y, z: Residue::one(&field) } }
    }

    pub fn order(&self) -> &U256 {
        self.order.modulus().as_ref()
    }

    /// `number` modulo the group's order.
    pub fn reduce(&self, number: &U256) -> Residue {
        Residue::new(number, &self.order)
    }

    /// The point `(x, y)`, if it is on the curve.
    pub fn point(&self, x: &U256, y: &U256) -> Option<Point> {
        let in_field = x.max(y) < self.field.modulus().as_ref();
        let [x, y] = [x, y].map(|number| Residue::new(number, &self.field));
        (in_field && y * y == (x * x + self.a) * x + self.b).then(|| Point {
            x,
            y,
            z: Residue::one(&self.field),
        })
    }

    /// Whether `point` is a multiple of the base point. One of the curves has other points too.
    pub fn is_in_group(&self, point: &Point) -> bool {
        // On a point of even order, `add` may collapse to (0, 0, 0) and then stays there.
        let Point { y, z, .. } = self.sum_of_multiples([(self.order(), point)]);
        let zero = Residue::zero(&self.field);
        z == zero && y != zero
    }

    /// `k₁P₁ + k₂P₂ + …`, four bits at a time.
    pub fn sum_of_multiples<const N: usize>(&self, terms: [(&U256, &Point); N]) -> Point {
        let zero = Residue::zero(&self.field);
        let identity = Point { x: zero, y: Residue::one(&self.field), z: zero };
        let terms = terms.map(|(scalar, point)| {
            let mut multiples = [identity; 16];
            for index in 1..multiples.len() {
                multiples[index] = self.add(&multiples[index - 1], point);
            }
            (Zeroizing::new(<[u8; 32]>::from(scalar.to_be_bytes())), multiples)
        });
        let mut sum = identity;
        for (byte, shift) in (0..32).flat_map(|byte| [(byte, 4), (byte, 0)]) {
            for _ in 0..4 {
                sum = self.add(&sum, &sum);
            }
            for (scalar, multiples) in &terms {
                sum = self.add(&sum, &select(multiples, (scalar[byte] >> shift) & 0xF));
            }
        }
        sum
    }

    /// The complete law of Renes, Costello and Batina, which also doubles and takes the identity.
    fn add(&self, p: &Point, q: &Point) -> Point {
        let (xx, yy, zz) = (p.x * q.x, p.y * q.y, p.z * q.z);
        let xy = (p.x + p.y) * (q.x + q.y) - xx - yy;
        let xz = (p.x + p.z) * (q.x + q.z) - xx - zz;
        let yz = (p.y + p.z) * (q.y + q.z) - yy - zz;
        let (b3, azz) = (self.b + self.b + self.b, self.a * zz);
        let offset = self.a * xz + b3 * zz;
        let (below, above) = (yy - offset, yy + offset);
        let (slope, rest) = (xx + xx + xx + azz, self.a * (xx - azz) + b3 * xz);
        Point { x: xy * below - yz * rest, y: slope * rest + above * below, z: yz * above + xy * slope }
    }
}

impl Point {
    /// `(x, y)`, unless this is the identity.
    pub fn affine(&self) -> Option<(U256, U256)> {
        let inverse = self.z.invert().into_option()?;
        Some(((self.x * inverse).retrieve(), (self.y * inverse).retrieve()))
    }
}

fn select(multiples: &[Point; 16], secret_index: u8) -> Point {
    let mut chosen = multiples[0];
    for (index, multiple) in (0..).zip(multiples) {
        let wanted = Choice::from_u8_eq(index, secret_index);
        chosen.x.ct_assign(&multiple.x, wanted);
        chosen.y.ct_assign(&multiple.y, wanted);
        chosen.z.ct_assign(&multiple.z, wanted);
    }
    chosen
}
