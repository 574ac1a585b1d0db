//! A picture of the screen, and the console's text read back from its pixels.

use std::collections::HashMap;
use std::sync::LazyLock;

use embedded_graphics::mock_display::MockDisplay;
use embedded_graphics::mono_font::ascii::{FONT_8X13, FONT_8X13_BOLD, FONT_9X18, FONT_9X18_BOLD};
use embedded_graphics::mono_font::{MonoFont, MonoTextStyle};
use embedded_graphics::pixelcolor::BinaryColor;
use embedded_graphics::prelude::*;
use embedded_graphics::text::{Baseline, Text};
use slabyard_boot::screenshot::parse_ppm;

// Where the kernel puts the text, in pixels.
const LEFT: usize = 8;
const TOP: usize = 24;
const ROW_HEIGHT: usize = 18;

/// A cell's rows. A bit says whether its pixel differs from the last one, which no glyph touches.
type Shape = Vec<u16>;

/// The console's fonts, alone and beside a picture: a cell's size, and the character of each shape.
static FONTS: LazyLock<[(Size, HashMap<Shape, char>); 2]> = LazyLock::new(|| {
    [[FONT_9X18, FONT_9X18_BOLD], [FONT_8X13, FONT_8X13_BOLD]].map(|weights| {
        let glyphs = weights.iter().flat_map(|font| (' '..='~').map(|c| (glyph(font, c), c)));
        (weights[0].character_size, glyphs.collect())
    })
});

fn glyph(font: &MonoFont, character: char) -> Shape {
    let (mut cell, style) = (MockDisplay::new(), MonoTextStyle::new(font, BinaryColor::On));
    let text = character.to_string();
    Text::with_baseline(&text, Point::zero(), style, Baseline::Top).draw(&mut cell).unwrap();
    shape(font.character_size, |x, y| cell.get_pixel(Point::new(x as i32, y as i32)))
}

fn shape<T: PartialEq>(size: Size, pixel: impl Fn(usize, usize) -> T) -> Shape {
    let (width, height) = (size.width as usize, size.height as usize);
    let paper = pixel(width - 1, height - 1);
    let row = |y| (0..width).fold(0, |bits, x| bits << 1 | u16::from(pixel(x, y) != paper));
    (0..height).map(row).collect()
}

pub struct Screen {
    width: usize,
    /// Each is 0xRRGGBB.
    pixels: Vec<u32>,
    /// The console's rows, without the spaces at their ends. Whatever is no character reads as `\0`.
    pub lines: Vec<String>,
}

impl Screen {
    pub fn from_ppm(ppm: &[u8]) -> Self {
        let (width, _, bytes) = parse_ppm(ppm).unwrap();
        let pixels = bytes.as_chunks().0.iter().map(|&[r, g, b]| u32::from_be_bytes([0, r, g, b]));
        let mut screen =
            Self { width: width as usize, pixels: pixels.collect(), lines: Vec::new() };
        let readings = FONTS.iter().map(|(size, glyphs)| screen.read(*size, glyphs));
        let legible = |lines: &Vec<String>| lines.concat().matches(char::is_alphabetic).count();
        screen.lines = readings.max_by_key(legible).unwrap();
        screen
    }

    fn read(&self, size: Size, glyphs: &HashMap<Shape, char>) -> Vec<String> {
        let rows = (self.pixels.len() / self.width - TOP) / ROW_HEIGHT;
        let columns = 80.min((self.width - LEFT) / size.width as usize);
        let character = |row: usize, column: usize| {
            let corner =
                (TOP + row * ROW_HEIGHT) * self.width + LEFT + column * size.width as usize;
            let cell = shape(size, |x, y| self.pixels[corner + y * self.width + x]);
            glyphs.get(&cell).copied().unwrap_or('\0')
        };
        let line = |row| String::from_iter((0..columns).map(|column| character(row, column)));
        (0..rows).map(|row| line(row).trim_end().to_owned()).collect()
    }

    pub fn has_line(&self, text: &str) -> bool {
        self.lines.iter().any(|line| line == text)
    }

    /// Whether `text` is there, even if it runs over the end of a row.
    pub fn shows(&self, text: &str) -> bool {
        self.lines.iter().map(|line| format!("{line:80}")).collect::<String>().contains(text)
    }

    /// The columns and rows that are in use, on a screen of UEFI's text: 8 by 19 pixels, on black.
    pub fn firmware_text_size(&self) -> (usize, usize) {
        let lit = || (0..self.pixels.len()).filter(|&at| self.pixels[at] != 0);
        let cells = |places: Vec<usize>, size: usize| {
            let ends = places.iter().max().zip(places.iter().min());
            ends.map_or(0, |(last, first)| (last - first) / size + 1)
        };
        let (xs, ys) = lit().map(|at| (at % self.width, at / self.width)).unzip();
        (cells(xs, 8), cells(ys, 19))
    }

    pub fn pixels_of(&self, colour: u32) -> usize {
        self.pixels.iter().filter(|&&pixel| pixel == colour).count()
    }

    /// How many separate squares of this colour there are. A bar is no square.
    pub fn squares_of(&self, colour: u32) -> usize {
        let is_set = |index: usize| self.pixels.get(index) == Some(&colour);
        let run =
            |start: usize, step: usize| (0..).take_while(|n| is_set(start + n * step)).count();
        let is_corner = |&at: &usize| is_set(at) && !is_set(at - 1) && !is_set(at - self.width);
        let corners = (self.width..self.pixels.len()).filter(is_corner);
        corners.filter(|&at| run(at, 1) >= 4 && run(at, 1) == run(at, self.width)).count()
    }
}
