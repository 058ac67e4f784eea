/** Which addresses of a chain a file says that its wallet may use. Each is an index. */
export interface Reach {
  from: number;
  /** The first that the wallet has not handed out. */
  issued: number;
  /** The first that the wallet does not look at. */
  end: number;
}

export const isRanged = (descriptor: string): boolean => descriptor.includes("*");

export const handedOut = (issued: number | null | undefined): Reach | undefined =>
  issued ? { from: 0, issued, end: issued } : undefined;

export function widest(a: Reach | undefined, b: Reach | undefined): Reach | undefined {
  if (!a || !b) return a ?? b;
  return {
    from: Math.min(a.from, b.from),
    issued: Math.max(a.issued, b.issued),
    end: Math.max(a.end, b.end),
  };
}
