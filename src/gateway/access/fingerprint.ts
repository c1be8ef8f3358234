// Tells whether the settings that decide access have changed since a gateway stored its state.
import type { GatewaySettings } from "../settings.ts";

/** A 32-bit FNV-1a hash. It is stored, and is too short to give the JWT secret away. */
export function accessFingerprint(settings: GatewaySettings): number {
  const { publicChannels, origins, grants, jwtSecret, jwksUrl, jwtAlgorithms, jwtIssuer, jwtAudience } =
    settings;
  const values = [publicChannels, origins, grants, jwtSecret, jwksUrl, jwtAlgorithms, jwtIssuer, jwtAudience];
  let hash = 0x811c9dc5;
  for (const byte of new TextEncoder().encode(JSON.stringify(values)))
    hash = Math.imul(hash ^ byte, 0x01000193);
  return hash;
}
