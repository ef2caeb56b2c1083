// The parts of the server's answers that the console reads. This file is not served.

export interface Term {
  name: string;
  value: number;
}

export interface Highlight {
  field: string;
  text: string;
  ranges: [number, number][];
  start: number;
  has_more: boolean;
}

export interface Hit {
  id: string;
  score: number;
  title: string | null;
  explain?: Term[];
  highlights?: Highlight[];
  exploration?: boolean;
}

export interface Ranges {
  ranges: { from: number; to: number | null; count: number }[];
}

export interface Page {
  items: Hit[];
  partial?: string[];
  total?: number;
  facets?: Record<string, Record<string, number> | Ranges>;
}

export interface History {
  events: { item: string; kind: string; time: string; title: string | null }[];
  cursor: string | null;
}

export interface KindSummary {
  count: Record<string, number>;
  decayed: Record<string, number>;
  daily: number[];
  hourly: number[];
}

export interface Schema {
  fields: Record<string, string>;
  profiles: Record<string, { score: string }>;
}

export interface Latencies {
  count: number;
  buckets: number[];
}

export interface Stats {
  items: number;
  users: number;
  signals: number;
  examples: number;
  latest_event: string | null;
  load: string;
  failure: string | null;
  learning_lag: number;
  indexing_lag: number;
  weights: Record<string, number>;
  memory: Record<string, number>;
  memory_bytes: number;
  memory_budget_bytes: number;
  replica?: { lag: number; connected: boolean; failure: string | null };
  server: {
    uptime_seconds: number;
    connections: number;
    overloaded: number;
    latency_bounds_seconds: number[];
    queries: Latencies;
    writes: Latencies;
  };
}

/** What each route gives. */
export interface Answers {
  retrieve: Page;
  search: Page;
  suggest: Page;
  history: History;
  schema: Schema;
  stats: Stats;
  signals: unknown;
  retractions: unknown;
  "items/get": { id: string; title?: string } & Record<string, unknown>;
  "items/signals": { at: string; signals: Record<string, KindSummary> };
  "users/get": Record<string, unknown>;
  "users/has_signals": { ids: string[] };
  "users/sample": { ids: string[] };
}

/** Puts on the page what a view has loaded. */
export type Render = () => void;

export interface View {
  /** Called each time that it is opened, with what follows its name in the address. */
  open?(argument: string): void;
  /** Asks the server, and changes nothing on the page until its result is called. */
  load(): Promise<Render>;
}
