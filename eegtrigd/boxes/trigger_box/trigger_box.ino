// eegtrigd's trigger box, for an Arduino Uno, Nano or Mega. docs/hardware.md has the wiring.
//
// It is a second line of defence. It fires only on an intact command, while the host's heartbeat
// lasts and the enable switch is closed, and within limits that cannot be loosened until a reset.
#include <avr/sleep.h>

#include "frames.h"

// The bootloader drives pins 0, 1 and 13, and leaves these alone.
const uint8_t DELIVERY_PIN = 2;  // from the stimulator's trigger output
const uint8_t ENABLE_PIN = 4;    // a switch or a wire to ground; a broken wire stops pulses
const uint8_t ACTIVE_HIGH_PIN = 8;
const uint8_t ACTIVE_LOW_PIN = 9;

const uint32_t LEASE_US = 350000;  // how long a heartbeat arms the box
const uint32_t GREETING_EVERY_US = 250000;
const uint32_t DELIVERY_WITHIN_US = 50000;
const uint32_t MAX_TRAIN_GAP_US = 1100000;
const uint32_t LONG_AGO_US = 3700000000;  // above any interval, and before micros() wraps
const uint32_t MIN_WIDTH_US = 100, MAX_WIDTH_US = 100000;
const uint8_t US_PER_TIMER_TICK = 64 / clockCyclesPerMicrosecond();

// Each starts at its loosest, and no pulse goes out until all have been set.
uint32_t widthUs = MAX_WIDTH_US;
uint32_t minIntervalUs = 0;
uint32_t maxTrainPulses = 100;
uint32_t minTrainIntervalUs = 0;
uint8_t limitsMissing = 0b1111;

bool armed = false;
uint32_t heartbeatUs = 0;
uint32_t greetingUs = 0;

uint32_t lastNumber = 0;  // of the last command for a pulse, whether or not it fired
bool firedRecently = false;
uint32_t firedUs = 0;
uint32_t trainPulsesLeft = 0;

uint32_t awaitedNumber = 0;  // the pulse whose delivery is still open, or 0
volatile bool stimulatorFired = false;
volatile bool lineActive = false;

FrameReader reader;

// Both outputs are on one port on all three boards, so one write changes them together.
void driveLine(bool active) {
  volatile uint8_t &port = *portOutputRegister(digitalPinToPort(ACTIVE_HIGH_PIN));
  uint8_t high = digitalPinToBitMask(ACTIVE_HIGH_PIN), low = digitalPinToBitMask(ACTIVE_LOW_PIN);
  port = (port & ~(high | low)) | (active ? high : low);
  lineActive = active;
}

// Timer 1 ends the pulse, whatever the host and the main loop are doing.
void startPulse() {
  noInterrupts();
  driveLine(true);
  TCNT1 = 0;
  OCR1A = widthUs / US_PER_TIMER_TICK - 1;
  TIFR1 = _BV(OCF1A);
  TCCR1B = _BV(WGM12) | _BV(CS11) | _BV(CS10);
  interrupts();
}

ISR(TIMER1_COMPA_vect) {
  driveLine(false);
  TCCR1B = 0;
}

void noteDelivery() { stimulatorFired = true; }

void reportDelivery() {
  if (awaitedNumber) reply(stimulatorFired ? DELIVERED : NOT_DELIVERED, awaitedNumber);
  awaitedNumber = 0;
}

void disarm() {
  armed = false;
  trainPulsesLeft = 0;
}

Kind judgePulse(bool continuesTrain, uint32_t number) {
  if (number <= lastNumber) return REFUSED_REPEAT;
  if (!armed) return REFUSED_DISARMED;
  if (digitalRead(ENABLE_PIN) != LOW) return REFUSED_SWITCH_OPEN;
  if (continuesTrain && (trainPulsesLeft == 0 || number != lastNumber + 1)) return REFUSED_TRAIN;
  uint32_t leastUs = continuesTrain ? minTrainIntervalUs : minIntervalUs;
  if (lineActive || (firedRecently && micros() - firedUs < leastUs)) return REFUSED_TOO_SOON;
  return ACKNOWLEDGED;
}

void pulse(bool continuesTrain, uint32_t number) {
  Kind verdict = judgePulse(continuesTrain, number);
  lastNumber = max(lastNumber, number);
  if (verdict == ACKNOWLEDGED) {
    reportDelivery();
    stimulatorFired = false;
    startPulse();
    firedUs = micros();
    firedRecently = true;
    awaitedNumber = number;
    trainPulsesLeft = (continuesTrain ? trainPulsesLeft : maxTrainPulses) - 1;
  } else {
    trainPulsesLeft = 0;  // a train with a hole in it is another protocol
  }
  reply(verdict, number);
}

// Setting a limit begins a session: the box disarms, and pulses count from 1 again.
void setLimit(const Frame &command, uint32_t &limit, uint32_t least, uint32_t most) {
  disarm();
  lastNumber = awaitedNumber = 0;
  uint8_t flag = 1 << (command.kind - SET_WIDTH_US);
  bool allowed = least <= command.value && command.value <= most;
  if (allowed) limit = command.value;
  limitsMissing = allowed ? limitsMissing & ~flag : limitsMissing | flag;
  reply(allowed ? LIMIT_SET : LIMIT_REFUSED, command.kind);
}

void obey(const Frame &command) {
  switch (command.kind) {
    case PULSE:
    case TRAIN_PULSE:
      return pulse(command.kind == TRAIN_PULSE, command.value);
    case HEARTBEAT:
      armed = !limitsMissing;
      heartbeatUs = micros();
      return;
    case DISARM:
      return disarm();
    case SET_WIDTH_US:
      return setLimit(command, widthUs, MIN_WIDTH_US, widthUs);
    case SET_MIN_INTERVAL_US:
      return setLimit(command, minIntervalUs, minIntervalUs, LONG_AGO_US);
    case SET_MAX_TRAIN_PULSES:
      return setLimit(command, maxTrainPulses, 1, maxTrainPulses);
    case SET_MIN_TRAIN_INTERVAL_US:
      return setLimit(command, minTrainIntervalUs, minTrainIntervalUs, MAX_TRAIN_GAP_US);
  }
}

void greet() {
  reply(GREETING, PROTOCOL_VERSION | (limitsMissing ? 0 : HAS_LIMITS));
  greetingUs = micros();
}

void keepTime() {
  uint32_t nowUs = micros();
  uint32_t sinceFiredUs = nowUs - firedUs;
  if (nowUs - heartbeatUs > LEASE_US) disarm();
  if (sinceFiredUs > MAX_TRAIN_GAP_US) trainPulsesLeft = 0;
  if (sinceFiredUs > LONG_AGO_US) firedRecently = false;
  if (stimulatorFired || sinceFiredUs > DELIVERY_WITHIN_US) reportDelivery();
  // Greetings go on, so that the host never has to probe, and notices a reset or a hang.
  if (nowUs - greetingUs > GREETING_EVERY_US) greet();
  reader.dropIfStale();
}

// Any byte wakes it, and so does the clock's interrupt every millisecond.
void sleepUntilInterrupt() {
  noInterrupts();
  if (!Serial.available()) {
    interrupts();  // it takes effect after the next instruction, so no byte slips in between
    sleep_cpu();
  }
  interrupts();
}

void setup() {
  driveLine(false);  // first, so that the pins are at rest when they become outputs
  pinMode(ACTIVE_HIGH_PIN, OUTPUT);
  pinMode(ACTIVE_LOW_PIN, OUTPUT);
  pinMode(ENABLE_PIN, INPUT_PULLUP);
  pinMode(DELIVERY_PIN, INPUT_PULLUP);
  attachInterrupt(digitalPinToInterrupt(DELIVERY_PIN), noteDelivery, RISING);
  TCCR1A = TCCR1B = 0;  // the core set timer 1 up for PWM
  TIFR1 = _BV(OCF1A);
  TIMSK1 = _BV(OCIE1A);
  set_sleep_mode(SLEEP_MODE_IDLE);
  sleep_enable();
  Serial.begin(BAUD);
  greet();
}

void loop() {
  keepTime();
  // A frame's worth at most, so that a flood of bytes cannot keep the lease from running out.
  for (uint8_t i = 0; i < sizeof(Frame) && Serial.available(); i++) {
    if (reader.take(Serial.read())) obey(reader.frame);
  }
  sleepUntilInterrupt();
}
