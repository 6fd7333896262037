// Small helpers for text and for canvases. Text is only ever set as text, never as markup.

export const byId = (id) => document.getElementById(id);

const style = getComputedStyle(document.documentElement);
const named = (name) => style.getPropertyValue(`--${name}`);
export const COLOURS = Object.fromEntries(
  ["text", "dim", "faint", "signal", "good", "warning", "danger"].map((name) => [name, named(name)]),
);

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

export const microvolts = (sizeUv) => `${Math.round(sizeUv)} µV`;

// Return the container's children, after giving it `count` copies of a template in a grid.
export function panels(container, templateId, count, columns) {
  if (container.children.length !== count) {
    const template = byId(templateId).content.firstElementChild;
    container.replaceChildren(...Array.from({ length: count }, () => template.cloneNode(true)));
    container.style.setProperty("--columns", columns);
  }
  return [...container.children];
}

// Return the least of 1, 2, 5, 10, 20 and so on that is not below the value.
export function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [1, 2, 5, 10].find((step) => step * decade >= value);
}

// Return the largest magnitude among the values. A null counts as 0.
export function largest(values) {
  return values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
}

// A cleared canvas on which one draws in the units of the data.
export class Plot {
  constructor(canvas, [left, right], [bottom, top]) {
    const width = Math.round(canvas.clientWidth * devicePixelRatio);
    const height = Math.round(canvas.clientHeight * devicePixelRatio);
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    this.pen = canvas.getContext("2d");
    this.pen.clearRect(0, 0, width, height);
    this.pen.lineJoin = "bevel";
    this.rem = parseFloat(style.fontSize) * devicePixelRatio;
    this.span = { left, right, bottom, top };
    this.x = (value) => (width * (value - left)) / (right - left);
    this.y = (value) => (height * (top - value)) / (top - bottom);
  }

  // Draw a curve, which breaks where a value is null.
  curve(xs, ys, colour, widthRem, dashesRem = []) {
    const { pen } = this;
    let isDown = false;
    pen.beginPath();
    ys.forEach((value, index) => {
      if (value !== null) pen[isDown ? "lineTo" : "moveTo"](this.x(xs[index]), this.y(value));
      isDown = value !== null;
    });
    pen.setLineDash(dashesRem.map((length) => length * this.rem));
    pen.strokeStyle = colour;
    pen.lineWidth = widthRem * this.rem;
    pen.stroke();
  }

  level(y, colour) {
    this.curve([this.span.left, this.span.right], [y, y], colour, 0.06, [0.3, 0.3]);
  }

  moment(x, colour) {
    this.curve([x, x], [this.span.bottom, this.span.top], colour, 0.12);
  }

  box([left, right], [bottom, top], colour, opacity = 1) {
    const { pen } = this;
    Object.assign(pen, { fillStyle: colour, globalAlpha: opacity });
    pen.fillRect(this.x(left), this.y(top), this.x(right) - this.x(left), this.y(bottom) - this.y(top));
    pen.globalAlpha = 1;
  }

  // Fill between two curves over steps of 1, except where a value is null.
  band(lows, highs, colour) {
    const { pen } = this;
    const width = Math.ceil(this.x(1) - this.x(0));
    pen.fillStyle = colour;
    lows.forEach((low, step) => {
      if (low === null) return;
      // Whole pixels need no smoothing, which is slow without a graphics card.
      const [top, bottom] = [Math.floor(this.y(highs[step])), Math.ceil(this.y(low))];
      pen.fillRect(Math.round(this.x(step)), top, width, Math.max(bottom - top, 2));
    });
  }

  dot(x, y, colour, radiusRem, isHollow = false) {
    const { pen } = this;
    pen.beginPath();
    pen.arc(this.x(x), this.y(y), radiusRem * this.rem, 0, 2 * Math.PI);
    pen.setLineDash([]);
    Object.assign(pen, { fillStyle: colour, strokeStyle: colour, lineWidth: 0.1 * this.rem });
    pen[isHollow ? "stroke" : "fill"]();
  }

  label(text, x, y, textAlign, textBaseline) {
    const font = `${0.75 * this.rem}px ${style.fontFamily}`;
    Object.assign(this.pen, { font, textAlign, textBaseline, fillStyle: COLOURS.dim });
    this.pen.fillText(text, this.x(x), this.y(y));
  }
}
