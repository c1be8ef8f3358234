// Heartbeats and pauses so short that a fault is noticed and mended within about a second.
export const TIMING = {
  heartbeatMs: 150,
  heartbeatTimeoutMs: 450,
  connectTimeoutMs: 2000,
  minBackoffMs: 20,
  maxBackoffMs: 200,
} as const;
