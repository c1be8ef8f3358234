// Reads the numbers on the command lines of chaos and the soak.
import { InvalidArgumentError } from "commander";

export const wholeNumber = (min: number) => (text: string) => {
  if (/^\d{1,9}$/.test(text.trim()) && Number(text) >= min) return Number(text);
  throw new InvalidArgumentError(`Use a whole number of at least ${min}.`);
};
