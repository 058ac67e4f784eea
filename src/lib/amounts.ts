/** A decimal such as `0.5` or `1e-7` in base units, exactly. Finer digits are cut off. */
export function toUnits(decimal: string, decimals: number): bigint {
  const [, whole = "", fraction = "", exponent = "0"] =
    /^(\d*)(?:\.(\d*))?(?:e([+-]?\d{1,3}))?$/i.exec(decimal) ?? [];
  if (whole + fraction === "") throw new RangeError("it is not a decimal number");
  const shift = decimals + Number(exponent) - fraction.length;
  const [digits, scale] = [BigInt(whole + fraction), 10n ** BigInt(Math.abs(shift))];
  return shift < 0 ? digits / scale : digits * scale;
}

/** Base units that are not negative, as a decimal without trailing zeros. */
export function fromUnits(units: bigint, decimals: number): string {
  const digits = String(units).padStart(decimals + 1, "0");
  const point = digits.length - decimals;
  const fraction = digits.slice(point).replace(/0+$/, "");
  return digits.slice(0, point) + (fraction && `.${fraction}`);
}

export function sum(amounts: bigint[]): bigint {
  return amounts.reduce((total, amount) => total + amount, 0n);
}

export const larger = (a: bigint, b: bigint): bigint => (a > b ? a : b);
export const smaller = (a: bigint, b: bigint): bigint => (a < b ? a : b);
