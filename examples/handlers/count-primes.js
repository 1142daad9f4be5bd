export default function countPrimes({ timeLeft }) {
  let primes = 0;
  let number = 2;
  for (; timeLeft() > 300; number++) {
    let divisor = 2;
    while (divisor * divisor <= number && number % divisor !== 0) divisor++;
    if (divisor * divisor > number) primes++;
  }
  console.log(`checkpoint: ${primes} primes below ${number}`);
}
