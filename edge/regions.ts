// Cloudflare's location hints, and which of them is nearest to a request.

/** A rough latitude and longitude for each hint. */
const CENTRES = {
  wnam: [39, -118],
  enam: [39, -80],
  sam: [-15, -58],
  weur: [49, 2],
  eeur: [51, 23],
  apac: [18, 108],
  oc: [-32, 150],
  afr: [-8, 22],
  me: [27, 48],
  "apac-ne": [36, 135],
  "apac-se": [3, 104],
} as const;

export type Region = keyof typeof CENTRES;

export const REGIONS = Object.keys(CENTRES) as Region[];

/**
 * The others are used only when they are asked for. Cloudflare places no objects in `sam`, `afr` or `me`, so Gateways
 * there would add cost and be no nearer.
 */
export const DEFAULT_REGIONS: Region[] = ["wnam", "enam", "weur", "eeur", "apac", "oc"];

const CONTINENTS: Record<string, Region> = {
  NA: "enam",
  SA: "sam",
  EU: "weur",
  AS: "apac",
  OC: "oc",
  AF: "afr",
};

/** What Cloudflare knows of where a request came from. The local runtime may know nothing. */
export interface Whereabouts {
  readonly latitude?: unknown;
  readonly longitude?: unknown;
  readonly continent?: unknown;
}

/** `regions`, nearest first: to the region `asked` if that is one, else to the request's own place. */
export function byDistance(
  regions: readonly Region[],
  from: Whereabouts | undefined,
  asked: string | null,
): Region[] {
  const exact = [from?.latitude, from?.longitude].map((value) => Number.parseFloat(String(value)));
  const named = REGIONS.find((region) => region === asked);
  const fallback = CONTINENTS[String(from?.continent)];
  const place = named ? CENTRES[named] : exact.every(Number.isFinite) ? exact : fallback && CENTRES[fallback];
  if (!place) return [...regions];
  const radians = (degrees: number): number => (degrees * Math.PI) / 180;
  const [latitude = 0, longitude = 0] = place.map(radians);
  // The cosine of the angle between two places: the larger, the nearer.
  const nearness = (region: Region): number => {
    const [north = 0, east = 0] = CENTRES[region].map(radians);
    return (
      Math.sin(latitude) * Math.sin(north) + Math.cos(latitude) * Math.cos(north) * Math.cos(east - longitude)
    );
  };
  return regions.toSorted((a, b) => nearness(b) - nearness(a));
}
