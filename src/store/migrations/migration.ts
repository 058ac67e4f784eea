export type Engine = "sqlite";

/** The few words in which the engines' SQL differs. */
export interface ColumnTypes {
  /** A primary key that counts up and is never used twice. */
  id: string;
  bytes: string;
  /** Ends a table whose rows should live in its primary key's index. */
  clustered: string;
}

export const COLUMN_TYPES: Record<Engine, ColumnTypes> = {
  sqlite: { id: "integer primary key autoincrement", bytes: "blob", clustered: "without rowid" },
};

export type Migration = (types: ColumnTypes) => string[];
